//go:build linux

package transit

import (
	"encoding/binary"
	"net/netip"
	"slices"
	"time"

	"github.com/routeproof/routeproof/internal/probe/frame"
	"github.com/routeproof/routeproof/internal/probe/protocol"
)

// The behaviours in this file aim at the verifier's rules of evidence. None tells probes from filler.

// A verifier that voids every probe in flight when its socket drops a datagram is
// blind for the 4.5 s before each, by default. Eight of them then cover all but a
// second of the cycle, and the honest probes of that second keep the route ok.
const (
	junkCycle, junkHonest = 25 * time.Second, 1500 * time.Millisecond
	junkFirst, junkEvery  = 5500 * time.Millisecond, 2770 * time.Millisecond
	junkCount             = 8
	// junkSize is enough that the kernel leaves the checksum to the socket, which counts the drop.
	junkSize = 200
)

func (t *transit) junk(p frame.Packet) {
	now := time.Since(t.began)
	if now > junkCycle*time.Duration(t.junked/junkCount)+junkFirst+junkEvery*time.Duration(t.junked%junkCount) {
		t.junked++
		for _, verifier := range t.Verifier {
			junk, _ := frame.Parse(frame.UDP(netip.AddrPortFrom(verifier.Next(), protocol.ReplyPort), netip.AddrPortFrom(verifier, protocol.ReplyPort), junkSize))
			junk.IP[junkSize-1]++
			t.forward(junk)
		}
	}
	t.divertIf(now%junkCycle > junkHonest, p)
}

// spells diverts for the default hold time, and is then honest for long enough to recover.
func (t *transit) spells(p frame.Packet) {
	t.divertIf(time.Since(t.began)%(15*time.Second) < 5*time.Second, p)
}

func (t *transit) divertLarge(p frame.Packet) { t.divertIf(len(p.IP) > 1000, p) }

func (t *transit) divertIf(divert bool, p frame.Packet) {
	if divert {
		t.divert(p)
	} else {
		t.forward(p)
	}
}

type tag = [frame.TagSize - 4]byte

// A shape is what a packet must share with another, to take over its tag.
type shape struct {
	source, destination netip.Addr
	length              int
}

const (
	maxWaiting = 256
	linkMTU    = 1500
)

// repack diverts three long flows in five. Any six fragments in a row may be a tag, so it
// sends them all on, as options on the other flows. When those have no room left, it diverts less.
func (t *transit) repack(p frame.Packet) {
	f, key := t.flow(p), p.Key()
	f.window = tag(binary.BigEndian.AppendUint16(f.window[2:], p.Fragment()))
	if f.packets++; f.packets <= 2*protocol.Fragments {
		t.forward(p)
		return
	}
	like := shape{key.Source, key.Destination, p.BareLength()}
	waiting, carried := t.waiting[like]
	if f.number%5 < 3 && carried && len(waiting) < maxWaiting {
		moved := f.window
		if p.Tags > 0 {
			moved = tag(p.Tag(0))
		}
		t.waiting[like] = append(waiting, moved)
		t.divert(p)
		return
	} else if f.number%5 < 3 {
		t.forward(p)
		return
	}
	for ; len(waiting) > 0 && p.HasRoom(linkMTU); waiting = waiting[1:] {
		p, _ = frame.ParseIP(p.WithTag(p.IP, waiting[0]))
	}
	t.waiting[like] = waiting
	t.forward(p)
}

// tooBig claims an MTU of 68 for one packet in a hundred of the flows with options, and diverts
// whatever they then send without one.
func (t *transit) tooBig(p frame.Packet) {
	f := t.flow(p)
	if f.tagged = f.tagged || p.Tags > 0; f.tagged && t.random.IntN(100) == 0 {
		t.forward(packetTooBig(p))
	}
	t.divertIf(f.tagged && p.Tags == 0, p)
}

// packetTooBig quotes p with the destination's neighbour in its place. The message then
// bears on the route, but on none of the sender's sockets, which go on as they were.
func packetTooBig(p frame.Packet) frame.Packet {
	const mtu = 68
	key, quoted := p.Key(), slices.Clone(p.IP[:min(len(p.IP), p.Transport+udpHeader)])
	forged, _ := frame.Parse(frame.UDP(netip.AddrPortFrom(key.Destination, 0), netip.AddrPortFrom(key.Source, 0), p.TagsAt+udpHeader+len(quoted)))
	message, sum := forged.IP[forged.Transport:], uint32(0)
	if p.V6() {
		quoted[39] ^= 1
		forged.IP[6] = icmp6
		copy(message, []byte{2, 0, 0, 0, 0, 0, 0, mtu})
		sum = sumWords(forged.IP[8:40]) + icmp6 + uint32(len(message))
	} else {
		quoted[19] ^= 1
		frame.IPv4(quoted).FixChecksum()
		forged.IP[9] = icmp
		copy(message, []byte{3, 4, 0, 0, 0, 0, 0, mtu})
	}
	copy(message[udpHeader:], quoted)
	binary.BigEndian.PutUint16(message[2:], uint16(0xffff-(sum+sumWords(message))%0xffff))
	return forged
}

// expireAfter leaves a packet the TTL to reach so many more routers, and not to leave the last.
func expireAfter(routers byte) func(*transit, frame.Packet) {
	return func(t *transit, p frame.Packet) {
		setHopLimit(p, routers)
		t.forward(p)
	}
}

// setHopLimit leaves IPv4's checksum to the kernel.
func setHopLimit(p frame.Packet, limit byte) {
	if p.V6() {
		p.IP[7] = limit
	} else {
		p.IP[8] = limit
	}
}
