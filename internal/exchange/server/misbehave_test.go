package server_test

import (
	"crypto/subtle"
	"crypto/tls"
	"encoding/binary"
	"errors"
	"net"
	"strings"
	"testing"

	"github.com/routeproof/routeproof/internal/bgp/message"
	"github.com/routeproof/routeproof/internal/exchange/circuit"
	"github.com/routeproof/routeproof/internal/exchange/client"
	"github.com/routeproof/routeproof/internal/exchange/route"
	"github.com/routeproof/routeproof/internal/exchange/wire"
	. "github.com/routeproof/routeproof/internal/testbed/testenv"
	"github.com/routeproof/routeproof/internal/trust/pki"
)

// dial joins without a client, so that a test can send what it likes.
func (x *exchange) dial(t *testing.T, slot int) *client.Pair {
	pair := Must(client.Dial(t.Context(), x.keys[slot], x.remotes))
	t.Cleanup(pair.Close)
	Must(pair.Receive())
	return pair
}

func announcements(name string, from, n int, plain []byte) [2]wire.Frame {
	frames := [2]wire.Frame{{Kind: wire.Updates}, {Kind: wire.Updates}}
	for i := range n {
		client.AddAnnouncement(&frames, name, prefix(from+i), plain, circuit.Policy{0xff})
	}
	return frames
}

func twice(f wire.Frame) [2]wire.Frame { return [2]wire.Frame{f, f} }

func TestABadMemberIsDroppedAndStallsNobody(t *testing.T) {
	t.Parallel()
	x := newExchange(65001, 65002, 65003)
	x.roster[2].MaxPrefixes = 10
	x.start(t, 0)
	x.start(t, 1)
	a, b := x.join(t, 0, nil), x.join(t, 1, nil)
	one, other := announcements("m02", 500, 1, nil), announcements("m02", 501, 1, nil)
	badSlot := wire.Frame{Kind: wire.Queries}
	wire.Query{Slots: []uint16{0, 3}, Ranks: []byte{1, 1}}.Add(&badSlot)
	n := 0
	for want, frames := range map[string][2]wire.Frame{
		"kind 99":               twice(wire.Frame{Kind: 99}),
		"above the limit":       twice(wire.Frame{Kind: wire.Updates, Public: make([]byte, wire.MaxFromMember+1)}),
		"the shares of updates": twice(wire.Frame{Kind: wire.Updates, Public: one[0].Public}),
		"queries":               twice(badSlot),
		"different messages":    {one[0], other[1]},
		"max_prefixes of 10":    announcements("m02", 500, 11, nil),
	} {
		pair := x.dial(t, 2)
		pair.Send(frames)
		var err error
		for err == nil {
			_, err = pair.Receive()
		}
		// The server that saw the fault says so. The other may speak first.
		if farewell := new(wire.Farewell); !errors.As(err, farewell) || farewell.Fault != strings.Contains(farewell.Reason, want) {
			t.Errorf("want %q, got %v", want, err)
		}
		n++
		reach(t, a, b, n)
		x.awaitJoined(t, 2)
	}
	first, second := x.servers[0].Stats(), x.servers[1].Stats()
	// A member hangs up on the first farewell, which may be before the other server has seen the fault.
	overLimit := max(first.Left["max_prefixes"], second.Left["max_prefixes"])
	if s := b.Stats(); s.Sessions != 1 || s.Withheld != 0 || first.Epochs != 1 || first.Left["malformed"]+second.Left["malformed"] < 5 || overLimit != 1 {
		t.Errorf("%+v\n%+v\n%+v", s, first, second)
	}
}

func TestAMemberThatStopsHalfWayStallsNobody(t *testing.T) {
	x := startExchange(t, 65001, 65002, 65003, 65004)
	a, b := x.join(t, 0, nil), x.join(t, 1, nil)
	// One sends to the first server alone, one stops in mid-frame, and one never shakes hands.
	pair := x.dial(t, 2)
	for range 3 {
		pair.Send([2]wire.Frame{announcements("m02", 500, 1, nil)[0], {Kind: wire.Keepalive}})
	}
	for _, s := range x.remotes {
		conn := Must(tls.Dial("tcp", s.Address, x.keys[3].Mutual(pki.Only(s.Pin))))
		defer conn.Close()
		Must(conn.Write(append(wire.HelloFrame(wire.Session{1}).Append(nil), byte(wire.Updates), 0, 0, 1)))
		defer Must(net.Dial("tcp", s.Address)).Close()
	}
	x.awaitJoined(t, 4)
	reach(t, a, b, 0)
	if s := b.Stats(); s.Usable+s.Withheld != 1 {
		t.Errorf("%+v", s)
	}
}

func TestAnUnsoundRouteIsRefusedByItsReceiver(t *testing.T) {
	x := startExchange(t, 65001, 65002)
	a, pair := x.join(t, 0, nil), x.dial(t, 1)
	good := route.Make(x.roster[1].Addresses[0], []uint32{65002})
	pair.Send(announcements("m01", 0, 1, append(good.Encode(), message.Optional|message.Transitive, 8, 3, 1, 2, 3)))
	pair.Send(announcements("m01", 1, 1, route.Make(x.roster[1].Addresses[0], []uint32{65002, 65001}).Encode()))
	lie := announcements("m01", 3, 1, good.Encode())
	lie[0].Public[5]++ // the servers are told another prefix than the sealed one
	lie[1].Public[5]++
	pair.Send(lie)
	pair.Send(announcements("m01", 2, 1, good.Encode()))
	a.awaitBest(t, prefix(2), good)
	if s := a.Stats(); s.Rejected != 3 || s.Usable != 1 {
		t.Errorf("%+v", s)
	}
}

func TestAMemberCannotSelectARouteThatIsWithheldFromIt(t *testing.T) {
	x := startExchange(t, 65001, 65002, 65003)
	a, b := x.join(t, 0, nil), x.join(t, 1, nil)
	a.Announce(prefix(0), a.route(1, route.Community{0, 65003}))
	b.Announce(prefix(0), b.route(1))
	await(t, "the routes", func() bool { return x.servers[0].Stats().Routes == 2 })
	pair := x.dial(t, 2)
	tag := nextEvents(t, pair)[0].Tag
	frames := twice(wire.Frame{Kind: wire.Queries})
	wire.Query{Tag: tag, Slots: []uint16{0, 1}, Ranks: []byte{0xff &^ byte(circuit.PortFirst), byte(circuit.Wanted | 1)}}.Add(&frames[0])
	wire.Query{Tag: tag, Slots: []uint16{0, 1}, Ranks: []byte{0, 0}}.Add(&frames[1])
	pair.Send(frames)
	for frames[0].Kind != wire.Choices {
		frames = Must(pair.Receive())
	}
	subtle.XORBytes(frames[0].Shares, frames[0].Shares, frames[1].Shares)
	if got := circuit.Choice(binary.BigEndian.Uint16(frames[0].Shares)); got != circuit.Found|1 {
		t.Errorf("it chose %#x", got)
	}
}

func nextEvents(t *testing.T, pair *client.Pair) []wire.Event {
	for {
		events, announced, err := wire.ParseEvents(Must(pair.Receive())[0].Public, 3)
		if Check(t, err); announced > 0 {
			return events
		}
	}
}

func TestAMemberCannotLearnATagByAnnouncingItsPrefix(t *testing.T) {
	x := startExchange(t, 65001, 65001, 65002)
	pairs := []*client.Pair{x.dial(t, 0), x.dial(t, 1), x.dial(t, 2)}
	pairs[0].Send(announcements("m00", 0, 1, nil))
	for slot, pair := range pairs {
		if blank := nextEvents(t, pair)[0].Tag == (wire.Tag{}); blank != (slot < 2) {
			t.Errorf("slot %d: the tag is blank: %t", slot, blank)
		}
	}
}

func TestOnlyPinnedKeysAndOurVersionGetIn(t *testing.T) {
	x := startExchange(t, 65001)
	trouble := func(want string, change func(*client.Settings)) {
		m := x.member(0, change)
		defer m.stop()
		await(t, want, func() bool { err := m.Stats().Trouble; return err != nil && strings.Contains(err.Error(), want) })
	}
	trouble("refused our key", func(s *client.Settings) { s.Identity = Must(pki.NewParty()) })
	trouble("not the configured one", func(s *client.Settings) { s.Servers[1].Address = s.Servers[0].Address })

	conn := Must(tls.Dial("tcp", x.listen[0], x.keys[0].Mutual(pki.Only(x.remotes[0].Pin))))
	defer conn.Close()
	Must(conn.Write(wire.Frame{Kind: wire.Hello, Public: []byte{2}}.Append(nil)))
	if got := wire.ParseFarewell(Must(wire.Read(conn, 1024))); !got.Fault || !strings.Contains(got.Reason, "upgrade the older") {
		t.Errorf("%+v", got)
	}
	if s := x.servers[0].Stats(); s.Joined != 0 || s.Left["hung_up"] != 0 {
		t.Errorf("%+v", s)
	}
}
