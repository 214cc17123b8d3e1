//go:build linux

package transit

import (
	"encoding/binary"
	"slices"

	"github.com/routeproof/routeproof/internal/probe/frame"
	"github.com/routeproof/routeproof/internal/testbed/distinguish"
)

// The behaviours in this file use that anyone can see which packets are heads, and so carry the tags.

// A runState follows the runs of one flow.
type runState struct {
	last uint16
	// inside is set if the last packet was no head.
	inside  bool
	packets int
	held    []straggler
}

// A straggler is a packet that waits until its flow has had so many packets.
type straggler struct {
	frame.Packet
	due int
}

func (r *runState) see(p frame.Packet) {
	r.inside, r.last = r.packets > 0 && distinguish.Continues(p, r.last), p.Fragment()
	r.packets++
}

// afterHead forwards the heads, and hands on the other packets.
func afterHead(handle func(*transit, frame.Packet)) func(*transit, frame.Packet) {
	return func(t *transit, p frame.Packet) {
		if t.flow(p).run.inside {
			handle(t, p)
		} else {
			t.forward(p)
		}
	}
}

// shorten diverts a packet, and sends it on with one byte of payload. Its lengths
// and checksums are right, so that only its size gives it away.
func (t *transit) shorten(p frame.Packet) {
	t.divert(p)
	segment, header, checksum, addresses := p.IP[p.Transport:], udpHeader, 6, p.IP[12:20]
	if p.Protocol == tcp && len(segment) >= 20 {
		header, checksum = max(20, 4*int(segment[12]>>4)), 16
	}
	if p.Protocol != tcp && p.Protocol != udp || len(segment) <= header+1 {
		return
	}
	length := header + 1
	if p.IP = p.IP[:p.Transport+length]; p.V6() {
		binary.BigEndian.PutUint16(p.IP[4:], uint16(len(p.IP)-40))
		addresses = p.IP[8:40]
	}
	if p.Protocol == udp {
		binary.BigEndian.PutUint16(segment[4:], uint16(length))
	}
	segment[length], segment[checksum], segment[checksum+1] = 0, 0, 0
	sum := sumWords(addresses) + uint32(p.Protocol) + uint32(length) + sumWords(segment[:length+1])
	binary.BigEndian.PutUint16(segment[checksum:], uint16(0xffff-sum%0xffff))
	t.forward(p)
}

// insert makes up for the hop at x, so that only the link gives the packet away.
func (t *transit) insert(p frame.Packet) {
	setHopLimit(p, p.HopLimit()+1)
	t.divert(p)
}

// straggle is an honest link at the default tolerance. It loses 1% of the packets, and reorders
// 0.5%: half of those change places with the flow's next packet, and half come up to 64 packets late.
func (t *transit) straggle(p frame.Packet) {
	r := &t.flow(p).run
	switch t.random.IntN(400) {
	case 0, 1, 2, 3:
	case 4:
		r.held = append(r.held, straggler{clone(p), r.packets + 1})
	case 5:
		r.held = append(r.held, straggler{clone(p), r.packets + 1 + t.random.IntN(64)})
	default:
		t.forward(p)
	}
	r.held = slices.DeleteFunc(r.held, func(s straggler) bool {
		if s.due <= r.packets {
			t.forward(s.Packet)
		}
		return s.due <= r.packets
	})
}
