package ledger

import (
	"net/netip"
	"slices"
	"testing"
	"time"

	"github.com/routeproof/routeproof/internal/probe/protocol"
)

var (
	grant = protocol.NewExpander(protocol.Grant{Seed: protocol.Key{1}, Count: 1 << 24})
	right = protocol.Observation{Route: route("192.0.2.7", "198.51.100.9"), Length: 1500, FromPredecessor: true, Full: true, Detail: protocol.Detail{TTL: 50}}
	left  = Packet{Route: right.Route, Length: right.Length, TTL: 63, Content: protocol.Content{Destination: netip.MustParseAddr("198.51.100.9"), Protocol: 6, Port: 443}}
)

func route(src, dst string) protocol.RouteID {
	return protocol.NewRouteID(netip.MustParseAddr(src), netip.MustParseAddr(dst))
}

func probe(i uint32) Probe[uint32] {
	return Probe[uint32]{Owner: i, Grant: grant, Index: i, Sent: time.Duration(i), Packet: left}
}

func reply(i uint32, change func(*protocol.Observation)) *protocol.Reply {
	var r protocol.Reply
	tuple, seen := grant.Tuple(i), right
	if seen.Digest = tuple.Digest(left.Content); change != nil {
		change(&seen)
	}
	r.Seal(&tuple, seen)
	return &r
}

func settle(l *Ledger[uint32], cutoff time.Duration) (outcomes []Outcome) {
	l.Settle(func(int) time.Duration { return cutoff }, func(p *Probe[uint32]) { outcomes = append(outcomes, p.Outcome) })
	return outcomes
}

func TestReplyClasses(t *testing.T) {
	valid, altered := reply(0, nil), reply(0, nil)
	altered[60] ^= 1
	laundered := reply(0, func(o *protocol.Observation) { o.Route = route("203.0.113.1", "198.51.100.9") })
	detoured := reply(0, func(o *protocol.Observation) { o.FromPredecessor = false })
	unvouched := reply(0, func(o *protocol.Observation) { o.Unvouched = true })
	// The paper's attack: XOR the difference of the two routes into the reply.
	repaired := *laundered
	for i, b := range route("203.0.113.1", "198.51.100.9") {
		repaired[protocol.ReplySize-12+i] ^= b ^ right.Route[i]
	}
	for name, c := range map[string]struct {
		replies   []*protocol.Reply
		authentic int
		want      Outcome
	}{
		"none":                               {nil, 0, Missing},
		"valid":                              {[]*protocol.Reply{valid}, 1, Valid},
		"replayed":                           {[]*protocol.Reply{valid, valid}, 2, Valid},
		"fake, then valid":                   {[]*protocol.Reply{altered, reply(5, nil), valid}, 1, Valid},
		"laundered, repaired":                {[]*protocol.Reply{&repaired}, 0, Missing},
		"laundered, then valid":              {[]*protocol.Reply{laundered, valid}, 2, Valid},
		"valid, then laundered":              {[]*protocol.Reply{valid, laundered}, 2, Valid},
		"echoed to a second border router":   {[]*protocol.Reply{detoured, valid}, 2, Valid},
		"seen behind the border, and at it":  {[]*protocol.Reply{unvouched, detoured}, 2, WrongPredecessor},
		"seen behind the border, and echoed": {[]*protocol.Reply{laundered, unvouched}, 2, Valid},
		"same /24s":                          {[]*protocol.Reply{reply(0, func(o *protocol.Observation) { o.Route = route("192.0.2.99", "198.51.100.1") })}, 1, Valid},
		"other destination":                  {[]*protocol.Reply{reply(0, func(o *protocol.Observation) { o.Route = route("192.0.2.7", "198.51.101.9") })}, 1, WrongDestination},
		"in an option":                       {[]*protocol.Reply{reply(0, func(o *protocol.Observation) { o.Whole = true })}, 1, WrongPacket},
		"on another packet":                  {[]*protocol.Reply{reply(0, func(o *protocol.Observation) { o.Digest++ })}, 1, WrongPacket},
		"about to expire":                    {[]*protocol.Reply{reply(0, func(o *protocol.Observation) { o.TTL = 23 })}, 1, Doomed},
		"far, with TTL to spare":             {[]*protocol.Reply{reply(0, func(o *protocol.Observation) { o.TTL = 24 })}, 1, Valid},
		"damaged":                            {[]*protocol.Reply{reply(0, func(o *protocol.Observation) { o.Damaged = true })}, 1, Doomed},
		"of version 1":                       {[]*protocol.Reply{reply(0, func(o *protocol.Observation) { o.Full, o.Detail = false, protocol.Detail{} })}, 1, Valid},
		"cut, from elsewhere":                {[]*protocol.Reply{reply(0, func(o *protocol.Observation) { o.Length, o.FromPredecessor = 40, false })}, 1, WrongLength | WrongPredecessor},
	} {
		l := New[uint32](10)
		l.Add(probe(0))
		authentic := 0
		for _, r := range c.replies {
			if l.Receive(r) {
				authentic++
			}
		}
		if got := settle(l, 1); !slices.Equal(got, []Outcome{c.want}) || authentic != c.authentic {
			t.Errorf("%s: outcomes %v from %d authentic replies; want %v from %d", name, got, authentic, c.want, c.authentic)
		}
	}
}

func TestOutcomesLeaveInSendingOrderAtTheDeadline(t *testing.T) {
	l := New[uint32](4)
	unbound := probe(3)
	unbound.AnyLength, unbound.AnyContent = true, true
	if !l.Add(probe(0)) || l.Add(probe(0)) || !l.Add(probe(1)) || !l.Add(probe(2)) || !l.Add(unbound) || l.Add(probe(4)) {
		t.Fatal("want four probes taken, but no repeat and no fifth")
	}
	l.Receive(reply(3, func(o *protocol.Observation) { o.Length, o.Digest = 40, 0 }))
	l.Receive(reply(1, nil))
	if got := settle(l, 2); !slices.Equal(got, []Outcome{Missing, Valid}) {
		t.Errorf("first two: %v", got)
	}
	if l.Receive(reply(0, nil)) {
		t.Error("a late reply was taken")
	}
	if got := settle(l, 9); !slices.Equal(got, []Outcome{Missing, Valid}) {
		t.Errorf("last two: %v", got)
	}
}

func TestALowTTLThatWeSentOurselvesDoomsNothing(t *testing.T) {
	l, p := New[uint32](1), probe(0)
	p.TTL = 30
	l.Add(p)
	l.Receive(reply(0, func(o *protocol.Observation) { o.TTL = 10 }))
	if got := settle(l, 1); !slices.Equal(got, []Outcome{Valid}) {
		t.Errorf("outcomes %v", got)
	}
}

func TestAnEchoIsRemarkedInEitherOrder(t *testing.T) {
	valid, echo := reply(0, nil), reply(0, func(o *protocol.Observation) { o.FromPredecessor = false })
	for _, replies := range [][]*protocol.Reply{{valid, echo}, {echo, valid}} {
		l := New[uint32](1)
		l.Add(probe(0))
		for _, r := range replies {
			l.Receive(r)
		}
		if p := l.Find(valid.Handle()); p.Outcome != Valid || p.Outranked != WrongPredecessor {
			t.Errorf("outcome %v, outranked %v", p.Outcome, p.Outranked)
		}
	}
}

func TestASlowLaneHoldsUpNoOther(t *testing.T) {
	l, quick := New[uint32](2), probe(1)
	quick.Lane = 1
	l.Add(probe(0))
	l.Add(quick)
	l.Receive(reply(1, nil))
	var owners []uint32
	l.Settle(func(lane int) time.Duration { return time.Duration(9 * lane) }, func(p *Probe[uint32]) { owners = append(owners, p.Owner) })
	if !slices.Equal(owners, []uint32{1}) || !l.Receive(reply(0, nil)) {
		t.Errorf("settled %v", owners)
	}
}

func TestNoAllocationPerProbe(t *testing.T) {
	l := New[uint32](1 << 20)
	var r protocol.Reply
	var i uint32
	cycle := func() {
		l.Add(probe(i))
		tuple := grant.Tuple(i)
		r.Seal(&tuple, right)
		l.Receive(&r)
		l.Settle(func(int) time.Duration { return time.Duration(i) - 1000 }, func(*Probe[uint32]) {})
		i++
	}
	for range 5000 {
		cycle()
	}
	if allocs := testing.AllocsPerRun(20_000, cycle); allocs != 0 {
		t.Errorf("%v allocations a probe", allocs)
	}
}

func TestARunIsAsLongAsTheBestReplySays(t *testing.T) {
	saw := func(length uint16, runs protocol.RunSizes) *protocol.Reply {
		return reply(0, func(o *protocol.Observation) { o.Length, o.Runs = length, runs })
	}
	length := right.Length
	for name, c := range map[string]struct {
		replies   []*protocol.Reply
		want      Outcome
		shortfall float32
	}{
		"all of it, rounded down":     {[]*protocol.Reply{saw(length, protocol.RunSizes{6400, 0})}, Valid, 0},
		"more":                        {[]*protocol.Reply{saw(length, protocol.RunSizes{9000, 0})}, Valid, 0},
		"a quarter, and the next run": {[]*protocol.Reply{saw(length, protocol.RunSizes{1600, 60000})}, Valid, 0.75},
		"an echo of the heads first":  {[]*protocol.Reply{saw(length, protocol.RunSizes{1600, 0}), saw(length, protocol.RunSizes{6400, 0})}, Valid, 0},
		"an echo of the heads last":   {[]*protocol.Reply{saw(length, protocol.RunSizes{6400, 0}), saw(length, protocol.RunSizes{1600, 0})}, Valid, 0},
		"merged at the prover":        {[]*protocol.Reply{saw(9*length, protocol.RunSizes{6400, 0})}, Valid, 0},
		"its last head cut":           {[]*protocol.Reply{saw(length-1, protocol.RunSizes{6400, 0})}, WrongLength, 0},
		"of version 1":                {[]*protocol.Reply{reply(0, func(o *protocol.Observation) { o.Full = false })}, Valid, 0},
	} {
		l, p := New[uint32](1), probe(0)
		p.MayMerge, p.Runs = true, protocol.RunSizes{6415, 0}
		l.Add(p)
		for _, r := range c.replies {
			l.Receive(r)
		}
		if p := l.Find(c.replies[0].Handle()); p.Outcome != c.want || p.Shortfall != c.shortfall {
			t.Errorf("%s: outcome %v, shortfall %v", name, p.Outcome, p.Shortfall)
		}
	}
}

func TestAPacketThatStandsInForItsHeadProvesNothing(t *testing.T) {
	for want, change := range map[Outcome]func(*protocol.Observation){
		Missing:          func(o *protocol.Observation) { o.Length, o.Digest = 40, 0 },
		WrongPredecessor: func(o *protocol.Observation) { o.Digest, o.FromPredecessor = 0, false },
		WrongPacket:      func(o *protocol.Observation) { o.Whole = true },
	} {
		l, p := New[uint32](1), probe(0)
		p.StandIns = true
		l.Add(p)
		if l.Receive(reply(0, change)); !slices.Equal(settle(l, 1), []Outcome{want}) {
			t.Errorf("want the outcome %v", want)
		}
	}
}
