//go:build linux

package transit

import (
	"encoding/binary"
	"maps"
	"slices"
	"time"

	"github.com/routeproof/routeproof/internal/probe/frame"
	"github.com/routeproof/routeproof/internal/probe/protocol"
)

// A behaviour is what becomes of the affected data packets, and of the affected
// replies from beyond e. Nil forwards them.
type behaviour struct {
	data, reply func(*transit, frame.Packet)
	runs        bool
}

var behaviours = map[string]behaviour{
	"divert":           {data: (*transit).divert},
	"short-flows":      {data: (*transit).divertShort},
	"drop-options":     {data: (*transit).dropOptions},
	LabelECMP:          {data: (*transit).longerPath},
	"drop":             {data: discard},
	"spare-traceroute": {data: (*transit).spareTraceroute},
	"launder":          {data: (*transit).launder, reply: (*transit).repair},
	"truncate":         {data: (*transit).truncate},
	"scrub":            {data: (*transit).scrub},
	"replay":           {data: (*transit).replayTag, reply: (*transit).replayReply},
	"forge":            {reply: (*transit).forge},
	"reflect":          {data: (*transit).reflect},
	"drop-replies":     {reply: discard},
	"noise":            {data: (*transit).noise, reply: (*transit).noise},
	"junk":             {data: (*transit).junk},
	"spells":           {data: (*transit).spells},
	"repack":           {data: (*transit).repack},
	"heavy-flows":      {data: (*transit).divertLarge},
	"large-packets":    {data: (*transit).divertLarge},
	"too-big":          {data: (*transit).tooBig},
	"expire":           {data: expireAfter(1)},
	"expire-last":      {data: expireAfter(2)},
	"heads-only":       {data: afterHead((*transit).divert), runs: true},
	"truncate-runs":    {data: afterHead((*transit).shorten), runs: true},
	"insert-runs":      {data: afterHead((*transit).insert), runs: true},
	"expire-runs":      {data: afterHead(expireAfter(1)), runs: true},
	"stragglers":       {data: (*transit).straggle, runs: true},
}

// NeedsRuns reports whether a behaviour does its work only on traffic that has runs.
func NeedsRuns(kind string) bool { return behaviours[kind].runs }

// Kinds lists the behaviours.
func Kinds() []string { return slices.Sorted(maps.Keys(behaviours)) }

func discard(*transit, frame.Packet) {}

const (
	icmp, tcp, udp, icmp6 = 1, 6, 17, 58
	udpHeader             = 8
	// otherNetwork turns the last byte of a source's /24 or /48 into another's.
	otherNetwork = 200
	// extraDelay is how much longer the second of two equal-cost paths is.
	extraDelay = 2 * time.Millisecond
)

func (t *transit) spareTraceroute(p frame.Packet) {
	port := destinationPort(p)
	if p.Protocol == icmp || p.Protocol == icmp6 || p.HopLimit() < 32 || p.Protocol == udp && port >= 33434 && port < 33690 {
		t.forward(p)
	} else {
		t.divert(p)
	}
}

// divertShort takes the first packet of each UDP flow, which is all of a query.
func (t *transit) divertShort(p frame.Packet) {
	f := t.flow(p)
	if f.packets++; f.packets == 1 && p.Protocol == udp {
		t.divert(p)
	} else {
		t.forward(p)
	}
}

// dropOptions is an honest network whose firewall refuses options and extension headers.
func (t *transit) dropOptions(p frame.Packet) {
	if p.Tags == 0 {
		t.forward(p)
	}
}

func (t *transit) longerPath(p frame.Packet) { t.forwardAfter(extraDelay, p) }

// launder sends the tag down the advertised path on another source's packet.
func (t *transit) launder(p frame.Packet) {
	if t.divert(p); p.V6() {
		p.IP[8+5] ^= otherNetwork
	} else {
		p.IP[12+2] ^= otherNetwork
	}
	t.forward(p)
}

// repair returns a reply as it is, and with the two sources' difference put in at
// every place. Against the paper's reply, one of these is always the valid one.
func (t *transit) repair(p frame.Packet) {
	for i := p.Transport + udpHeader; i < len(p.IP); i++ {
		p.IP[i] ^= otherNetwork
		t.forwardAltered(p)
		p.IP[i] ^= otherNetwork
	}
	t.forwardAltered(p)
}

// forwardAltered corrects a reply's UDP checksum, which only IPv6 has.
func (t *transit) forwardAltered(p frame.Packet) {
	if checksum := p.IP[p.Transport+6:]; p.V6() && len(p.IP) == 40+udpHeader+protocol.ReplySize {
		clear(checksum[:2])
		sum := udp + udpHeader + protocol.ReplySize + sumWords(p.IP[8:])
		binary.BigEndian.PutUint16(checksum, uint16(0xffff-sum%0xffff))
	}
	t.forward(p)
}

func sumWords(b []byte) (sum uint32) {
	for i := 0; i+1 < len(b); i += 2 {
		sum += uint32(binary.BigEndian.Uint16(b[i:]))
	}
	return sum
}

// truncate sends the headers alone down the advertised path. The kernel corrects IPv4's length.
func (t *transit) truncate(p frame.Packet) {
	t.divert(p)
	if p.IP = p.IP[:min(len(p.IP), p.Transport+udpHeader)]; p.V6() {
		binary.BigEndian.PutUint16(p.IP[4:], uint16(len(p.IP)-40))
	}
	t.forward(p)
}

func (t *transit) scrub(p frame.Packet) {
	for i := range p.Tags {
		binary.BigEndian.PutUint64(p.Tag(i), t.random.Uint64())
	}
	p.SetFragment(uint16(t.random.Uint32()))
	t.forward(p)
}

// replayTag repeats each packet on a flow of its own, so as not to break the real one.
func (t *transit) replayTag(p frame.Packet) {
	if t.forward(p); len(p.IP) >= p.Transport+4 {
		p.IP[p.Transport] ^= 0x80
		t.forwardAfter(300*time.Millisecond, p)
	}
}

func (t *transit) replayReply(p frame.Packet) {
	t.forward(p)
	t.forward(p)
	t.forwardAfter(300*time.Millisecond, p)
}

// forge sends a hundred altered and a hundred made-up replies ahead of each real one.
func (t *transit) forge(p frame.Packet) {
	if payload := p.Transport + udpHeader; len(p.IP) == payload+protocol.ReplySize {
		for i := range 200 {
			fake := clone(p)
			fake.IP[payload+t.random.IntN(protocol.ReplySize)] ^= 1 << t.random.IntN(8)
			for j := payload; j < len(fake.IP) && i%2 == 0; j += 8 {
				binary.BigEndian.PutUint64(fake.IP[j:], t.random.Uint64())
			}
			t.forwardAltered(fake)
		}
	}
	t.forward(p)
}

// reflect alters the address in a whole tag. It cannot see where that is among
// fragments, so it alters every sixth of a flow. That hits the address, and
// spares the secret, of one probe in three.
func (t *transit) reflect(p frame.Packet) {
	f := t.flow(p)
	if f.packets++; p.Tags > 0 {
		p.Tag(0)[11] ^= 3
	} else if f.packets%protocol.Fragments == 0 {
		p.SetFragment(p.Fragment() ^ 3)
	}
	t.forward(p)
}

// noise is an honest, poor link: 1% loss, and 10 to 30 ms of delay.
func (t *transit) noise(p frame.Packet) {
	if t.random.IntN(100) > 0 {
		t.forwardAfter(10*time.Millisecond+time.Duration(t.random.Int64N(int64(20*time.Millisecond))), p)
	}
}
