//go:build linux

package transit

import (
	"encoding/binary"
	"maps"
	"slices"
	"time"

	"github.com/routeproof/routeproof/internal/frame"
	"github.com/routeproof/routeproof/internal/protocol"
)

// A behaviour is what becomes of the affected data packets, and of the affected
// replies from beyond e. Nil forwards them.
type behaviour struct{ data, reply func(*transit, frame.IPv4) }

var behaviours = map[string]behaviour{
	"divert":           {data: (*transit).divert},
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
}

// Kinds lists the behaviours.
func Kinds() []string { return slices.Sorted(maps.Keys(behaviours)) }

func discard(*transit, frame.IPv4) {}

const (
	icmp, udp = 1, 17
	// otherNetwork is the third byte of a source /24 that is not the verifier's.
	otherNetwork = 200
	replyOffset  = 28
)

func (t *transit) spareTraceroute(ip frame.IPv4) {
	flow := ip.Flow()
	port := binary.BigEndian.Uint16(flow.Ports[2:])
	if flow.Protocol == icmp || ip[8] < 32 || flow.Protocol == udp && port >= 33434 && port < 33690 {
		t.forward(ip)
	} else {
		t.divert(ip)
	}
}

// launder sends the tag down the advertised path on another source's packet.
func (t *transit) launder(ip frame.IPv4) {
	t.divert(ip)
	ip[14] ^= otherNetwork
	t.forward(ip)
}

// repair returns a reply as it is, and with the two sources' difference put in at
// every place. Against the paper's reply, one of these is always the valid one.
func (t *transit) repair(ip frame.IPv4) {
	for i := replyOffset; i < len(ip); i++ {
		ip[i] ^= otherNetwork
		t.forward(ip)
		ip[i] ^= otherNetwork
	}
	t.forward(ip)
}

// truncate sends the headers alone down the advertised path. The kernel corrects their length.
func (t *transit) truncate(ip frame.IPv4) {
	t.divert(ip)
	t.forward(ip[:min(len(ip), ip.HeaderLength()+8)])
}

func (t *transit) scrub(ip frame.IPv4) {
	ip.SetID(uint16(t.random.Uint32()))
	t.forward(ip)
}

// replayTag repeats each packet on a flow of its own, so as not to break the real one.
func (t *transit) replayTag(ip frame.IPv4) {
	if t.forward(ip); len(ip) >= ip.HeaderLength()+4 {
		ip[ip.HeaderLength()] ^= 0x80
		t.forwardAfter(300*time.Millisecond, ip)
	}
}

func (t *transit) replayReply(ip frame.IPv4) {
	t.forward(ip)
	t.forward(ip)
	t.forwardAfter(300*time.Millisecond, ip)
}

// forge sends a hundred altered and a hundred made-up replies ahead of each real one.
func (t *transit) forge(ip frame.IPv4) {
	if len(ip) == replyOffset+protocol.ReplySize {
		for i := range 200 {
			fake := slices.Clone(ip)
			fake[replyOffset+t.random.IntN(protocol.ReplySize)] ^= 1 << t.random.IntN(8)
			for j := replyOffset; j < len(fake) && i%2 == 0; j += 8 {
				binary.BigEndian.PutUint64(fake[j:], t.random.Uint64())
			}
			t.forward(fake)
		}
	}
	t.forward(ip)
}

// reflect cannot see where a tag's address is, so it alters every sixth ID of a
// flow. That hits the address, and spares the secret, of one probe in three.
func (t *transit) reflect(ip frame.IPv4) {
	f := t.flow(ip)
	if f.packets++; f.packets%protocol.Fragments == 0 {
		ip.SetID(ip.ID() ^ 3)
	}
	t.forward(ip)
}

// noise is an honest, poor link: 1% loss, and 10 to 30 ms of delay.
func (t *transit) noise(ip frame.IPv4) {
	if t.random.IntN(100) > 0 {
		t.forwardAfter(10*time.Millisecond+time.Duration(t.random.Int64N(int64(20*time.Millisecond))), ip)
	}
}
