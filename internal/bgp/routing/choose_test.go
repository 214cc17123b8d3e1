package routing

import (
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"testing"

	"pgregory.net/rapid"

	"github.com/routeproof/routeproof/internal/bgp/rib"
	. "github.com/routeproof/routeproof/internal/testbed/testenv"
)

var (
	destination = netip.MustParsePrefix("10.0.0.0/24")
	everything  = netip.MustParsePrefix("0.0.0.0/0")

	// A site has a and c on the Ethernet link up0, b on up1, fe80::1 on both, and two links without MACs.
	a, b, c      = Neighbour{addr("192.0.2.1"), "up0"}, Neighbour{addr("198.51.100.1"), "up1"}, Neighbour{addr("192.0.2.3"), "up0"}
	local0       = Neighbour{addr("fe80::1"), "up0"}
	local1       = Neighbour{addr("fe80::1"), "up1"}
	ppp, wg, lan = Neighbour{Link: "ppp0"}, Neighbour{Link: "wg0"}, Neighbour{Link: "up0"}
	exits        = map[string]Exit{"a": {"up0", mac(1)}, "b": {"up1", mac(2)}, "c": {"up0", mac(3)}, "stranger": {"up0", mac(9)}, "ppp": {Link: "ppp0"}, "wg": {Link: "wg0"}}
)

func mac(n byte) [6]byte { return [6]byte{2, 5: n} }

func newSite() *world {
	w := newWorld()
	w.Apply(Batch{
		Links: []Link{{Name: "up0", Shared: true}, {Name: "up1", Shared: true}, {Name: "ppp0"}, {Name: "wg0"}},
		Routes: []KernelRoute{
			{Prefix: netip.MustParsePrefix("192.0.2.0/24"), Via: []Neighbour{lan}},
			{Prefix: netip.MustParsePrefix("2001:db8:a::/64"), Via: []Neighbour{lan}},
			{Prefix: netip.MustParsePrefix("2001:db8:b::/64"), Via: []Neighbour{{Link: "up1"}}},
			{Prefix: netip.MustParsePrefix("100.64.0.1/32"), Via: []Neighbour{ppp}},
			{Prefix: netip.MustParsePrefix("100.65.0.0/24"), Via: []Neighbour{wg}},
		},
		Neighbours: []NeighbourEntry{{a, mac(1)}, {local0, mac(1)}, {b, mac(2)}, {local1, mac(2)}, {c, mac(3)}},
	})
	return w
}

func (w *world) route(prefix netip.Prefix, via ...Neighbour) {
	w.Apply(Batch{Routes: []KernelRoute{{Prefix: prefix, Via: via}}})
}

// announce reads lines of "NEXT-HOP[,GLOBAL] [PREFIX] [VIEW] AS...", each as a route of its own.
func (w *world) announce(lines ...string) {
	for i, line := range lines {
		words := strings.Fields(line)
		hop, global, _ := strings.Cut(words[0], ",")
		e := rib.Event{Prefix: destination, PathID: uint32(i), NextHop: addr(hop), OnLink: addr(global)}
		for _, word := range words[1:] {
			var asn uint32
			if p, err := netip.ParsePrefix(word); err == nil {
				e.Prefix = p
			} else if view := slices.Index([]string{"pre", "post", "best"}, word); view >= 0 {
				e.Peer.View = rib.View(view)
			} else if _, err := fmt.Sscan(word, &asn); err == nil {
				e.Path = e.Path.Add(rib.Sequence, asn)
			}
		}
		w.Apply(Batch{Feed: FirstFeed, Events: []rib.Event{e}})
	}
}

// describe gives a leg's plan, or the reason that it has none.
func describe(leg Leg) string {
	plan := Planner{Origin: 100, HasProver: func(uint32) bool { return true }}.Plan(leg)
	if plan.Why != "" {
		return plan.Why
	}
	return fmt.Sprint(plan.Path)
}

func TestEachNeighbourHasItsOwnPath(t *testing.T) {
	type want = map[string]string // a part of the description for each exit
	const none, unnamed, shared = "no feed has a path", "without next hops", "same address"
	for name, c := range map[string]struct {
		kernel []Neighbour
		feed   []string
		static []Neighbour // each with the path 70 plus its place
		legs   string
		want   want
	}{
		"best and backup": {[]Neighbour{a}, []string{"192.0.2.1 1 9", "198.51.100.1 2 9"}, nil, "[1 9]", want{"a": "[1 9]", "b": "[2 9]", "c": none, "stranger": "02:00:00:00:00:09"}},
		"ECMP":            {[]Neighbour{b, a}, []string{"192.0.2.1 1 9", "198.51.100.1 2 9"}, nil, "[1 9];[2 9]", want{"a": "[1 9]", "b": "[2 9]"}},
		"another table":   {nil, []string{"198.51.100.1 2 9"}, nil, "no route", want{"b": "[2 9]"}},
		"a LAN":           {[]Neighbour{lan}, []string{"- 1"}, nil, "local", want{"a": unnamed}},
		"one MAC":         {[]Neighbour{local0}, []string{"192.0.2.1 1 9"}, nil, "[1 9]", want{"a": "[1 9]"}},
		"a default route": {[]Neighbour{a}, []string{"192.0.2.1 0.0.0.0/0 1 1 8", "198.51.100.1 2 9"}, nil, "[1]", want{"a": "[1]", "b": "[2 9]"}},

		"views":       {[]Neighbour{a}, []string{"192.0.2.1 pre 1 7", "192.0.2.1 best 1 9", "192.0.2.1 post 1 8"}, nil, "[1 9]", want{"a": "[1 9]"}},
		"paths part":  {[]Neighbour{a}, []string{"192.0.2.1 1 2 7 9", "192.0.2.1 1 2 8 9"}, nil, "[1 2]", want{"a": "[1 2]"}},
		"paths clash": {[]Neighbour{a}, []string{"192.0.2.1 1 9", "192.0.2.1 2 9"}, nil, "different ASes", want{"a": "192.0.2.1 on up0"}},

		"next hop self":        {[]Neighbour{a}, []string{"- 1 9"}, nil, "[1 9]", want{"a": "[1 9]", "b": none}},
		"twice":                {[]Neighbour{a}, []string{"- 1 9", "- 2 9", "192.0.2.1 10.0.0.0/8 1"}, nil, unnamed, want{"a": unnamed, "b": unnamed}},
		"twice, with the best": {[]Neighbour{a}, []string{"- best 1 9", "- 1 9", "- 2 9"}, nil, "[1 9]", want{"a": "[1 9]", "b": none}},
		"under ECMP":           {[]Neighbour{a, b}, []string{"- 1 9"}, nil, unnamed, want{"a": unnamed, "b": unnamed}},
		"an unnamed backup":    {[]Neighbour{a}, []string{"192.0.2.1 1 9", "- 2 9"}, nil, "[1 9]", want{"a": "[1 9]", "b": unnamed}},
		"an unnamed best":      {[]Neighbour{a}, []string{"- 1 9", "198.51.100.1 2 9"}, nil, "[1 9]", want{"a": "[1 9]", "b": "[2 9]"}},
		"a best that is lost":  {[]Neighbour{a}, []string{"2001:db8:a::1 1 9", "- 2 9"}, nil, unnamed, want{"a": unnamed}},

		"fe80::1 twice":      {[]Neighbour{local0}, []string{"fe80::1 1 9", "fe80::1 2 9"}, nil, shared, want{"a": shared, "b": shared, "c": none}},
		"fe80::1, best only": {[]Neighbour{local0}, []string{"fe80::1 best 1 9"}, nil, "[1 9]", want{"a": "[1 9]", "b": none}},
		"fe80::1 and global": {[]Neighbour{local0}, []string{"fe80::1,2001:db8:a::1 1 9", "fe80::1,2001:db8:b::1 2 9"}, nil, "[1 9]", want{"a": "[1 9]", "b": "[2 9]", "c": none}},

		"PPP":              {[]Neighbour{ppp}, []string{"100.64.0.1 1 9", "192.0.2.1 2 9"}, nil, "[1 9]", want{"ppp": "[1 9]", "a": "[2 9]", "wg": none}},
		"PPP, self":        {[]Neighbour{ppp}, []string{"- 1 9"}, nil, "[1 9]", want{"ppp": "[1 9]", "a": none}},
		"peers that agree": {[]Neighbour{wg}, []string{"100.65.0.1 1 9", "100.65.0.2 1 9"}, nil, "[1 9]", want{"wg": "[1 9]"}},
		"peers that don't": {[]Neighbour{wg}, []string{"100.65.0.1 1 9", "100.65.0.2 10.0.0.0/8 1 8"}, nil, "several neighbours", want{"wg": "several neighbours"}},

		"static":              {[]Neighbour{a}, []string{"192.0.2.1 1", "198.51.100.1 2"}, []Neighbour{{Addr: a.Addr}}, "[70]", want{"a": "[70]", "b": "[2]", "c": "is for 192.0.2.1, but its traffic leaves for 192.0.2.3 on up0; next_hop"}},
		"static, failed over": {[]Neighbour{b}, nil, []Neighbour{a}, "is for 192.0.2.1 on up0", want{"a": "[70]", "b": "next_hop"}},
		"static, ECMP":        {[]Neighbour{a, b}, nil, []Neighbour{b, a}, "[71];[70]", want{"a": "[71]", "b": "[70]"}},
		"static, by link":     {[]Neighbour{ppp}, nil, []Neighbour{ppp}, "[70]", want{"ppp": "[70]", "wg": "is for ppp0"}},
		"static, PPP peer":    {[]Neighbour{ppp}, nil, []Neighbour{{Addr: addr("100.64.0.1")}}, "[70]", want{"ppp": "[70]", "wg": "next_hop"}},
		"static, by rule":     {nil, nil, []Neighbour{{Addr: b.Addr}}, "[70]", want{"b": "[70]", "a": "next_hop"}},
		"static, fe80::1":     {[]Neighbour{local0}, nil, []Neighbour{{Addr: local0.Addr}}, "set interface", want{"a": "set interface", "b": "set interface"}},
		"static, no Via":      {[]Neighbour{a}, nil, []Neighbour{{}}, "[70]", want{"a": "[70]", "b": "is for 192.0.2.1 on up0"}},
		"no Via, ECMP":        {[]Neighbour{a, b}, nil, []Neighbour{{}}, "set next_hop", want{"a": "set next_hop"}},
	} {
		w := newSite()
		if w.announce(c.feed...); c.kernel != nil {
			w.route(destination, c.kernel...)
		}
		var static []Static
		for i, via := range c.static {
			static = append(static, Static{destination, seq(70 + uint32(i)), via})
		}
		w.SetStatic(static)
		var legs []string
		for _, leg := range w.choose(destination).Legs {
			legs = append(legs, describe(leg))
		}
		if got := strings.Join(legs, ";"); !strings.Contains(got, c.legs) || len(legs) != max(1, len(c.kernel)) {
			t.Errorf("%s: planned %s; want %s", name, got, c.legs)
		}
		for exit, want := range c.want {
			if got := w.ChooseVia(destination, exits[exit]).Legs; len(got) != 1 || !strings.Contains(describe(got[0]), want) {
				t.Errorf("%s, through %s: %+v; want %s", name, exit, got, want)
			}
		}
	}
}

func TestAStaticRouteIsTiedWithoutAChangeOfPath(t *testing.T) {
	for _, c := range []struct {
		kernel []Neighbour
		exit   string
		tie    Neighbour
	}{{[]Neighbour{a}, "a", a}, {[]Neighbour{local0}, "a", local0}, {[]Neighbour{ppp}, "ppp", ppp}, {[]Neighbour{lan}, "stranger", lan}, {nil, "b", Neighbour{Link: "up1"}}} {
		w := newSite()
		w.route(everything, c.kernel...)
		w.SetStatic([]Static{{Prefix: destination, Path: seq(1, 2)}})
		w.want(t, 1, "[1 2] in 10.0.0.0/24")
		_, group, changed := w.Lookup(host(1))
		before := w.ChooseVia(destination, exits[c.exit])
		if other := w.ChooseVia(destination, exits["wg"]); before.Tie != c.tie || w.routed(c.kernel) && other.Tie != (Neighbour{}) {
			t.Errorf("%v: tied to %v, and by another exit to %v", c.kernel, before.Tie, other.Tie)
		}
		w.SetStatic([]Static{{destination, seq(1, 2), before.Tie}})
		for range 2 {
			if _, g, at := w.Lookup(host(1)); g != group || at != changed {
				t.Errorf("%v: group %d since %v", c.kernel, g, at)
			}
			w.want(t, 1, "[1 2] in 10.0.0.0/24")
		}
		if after := w.ChooseVia(destination, exits[c.exit]); after.Tie != (Neighbour{}) || fmt.Sprint(after.Legs) != fmt.Sprint(before.Legs) {
			t.Errorf("%v: %+v, then %+v", c.kernel, before, after)
		}
		if w.SetStatic([]Static{{destination, seq(1, 2), before.Tie}}); w.Backlog() != 0 {
			t.Errorf("%v: the same routes touched %d prefixes", c.kernel, w.Backlog())
		}
		w.SetStatic(nil)
		w.want(t, 1, "")
	}
}

func TestAStaticRouteOfAnotherTableKeepsItsName(t *testing.T) {
	w := newSite()
	w.SetStatic([]Static{{destination, seq(1), local1}})
	if planned, seen := w.choose(destination).Legs[0].Via, w.ChooseVia(destination, exits["b"]).Legs[0].Via; planned != local1 || seen != local1 {
		t.Errorf("planned through %v, seen through %v", planned, seen)
	}
}

func TestExemptPrefixesAreLeftAlone(t *testing.T) {
	w := newSite()
	w.route(everything, a)
	w.announce("192.0.2.1 1", "192.0.2.1 10.0.0.128/26 1 2")
	w.SetStatic([]Static{{netip.MustParsePrefix("10.0.0.192/26"), seq(7), a}})
	half := netip.MustParsePrefix("10.0.0.128/25")
	w.SetPin(half, Exempt, true)
	w.want(t, 1, "[1]")
	for _, i := range []int{129, 193} {
		w.want(t, i, "")
		prefix, _, _ := w.Lookup(host(i))
		if c := w.ChooseVia(prefix, exits["a"]); len(c.Legs) != 1 || describe(c.Legs[0]) != whyExempt || c.Anchor.IsValid() {
			t.Errorf("%+v", c)
		}
	}
	w.SetPin(half, Exempt, false)
	w.want(t, 129, "[1 2]")
}

func TestAChoiceFollowsTheRouteToItsNextHop(t *testing.T) {
	w := newSite()
	w.announce("203.0.113.1 1")
	w.route(destination, a)
	w.want(t, 1, "")
	w.route(netip.MustParsePrefix("203.0.113.0/24"), a)
	w.want(t, 1, "[1]")
	w.route(netip.MustParsePrefix("203.0.113.1/32"), b)
	w.want(t, 1, "")
}

// A plan must be what the probes are then judged by, and never have another neighbour's path.
func TestPlansAgreeWithExits(t *testing.T) {
	neighbours, at := []Neighbour{a, b, c, local0, local1, ppp}, []string{"a", "b", "c", "a", "b", "ppp"}
	// For each neighbour, the next hops that it may come with. Its first AS is its place plus one.
	nextHops := [][]string{{"192.0.2.1", "fe80::1", "fe80::1,2001:db8:a::1"}, {"198.51.100.1", "fe80::1", "fe80::1,2001:db8:b::1"}, {"192.0.2.3"}, {"100.64.0.1"}}
	first := map[string]uint32{"a": 1, "b": 2, "c": 3, "ppp": 4}
	Property(t, func(t *rapid.T) {
		w, lines := newSite(), []string{}
		used := rapid.SliceOfNDistinct(rapid.IntRange(0, len(neighbours)-1), 1, 2, func(i int) string { return at[i] }).Draw(t, "kernel")
		for i, hops := range nextHops {
			// The router has a route from each neighbour that it uses.
			if slices.ContainsFunc(used, func(u int) bool { return first[at[u]] == uint32(i+1) }) || rapid.Bool().Draw(t, "backup") {
				lines = append(lines, fmt.Sprint(rapid.SampledFrom(append(hops, "-")).Draw(t, "next hop"), " ", i+1, " 9"))
			}
		}
		w.announce(lines...)
		var via []Neighbour
		for _, i := range used {
			via = append(via, neighbours[i])
		}
		w.route(destination, via...)
		for _, leg := range w.choose(destination).Legs {
			if got := w.ChooseVia(destination, exits[at[slices.Index(neighbours, leg.Via)]]).Legs[0]; fmt.Sprint(got) != fmt.Sprint(leg) {
				t.Fatalf("planned %+v, judged by %+v", leg, got)
			}
		}
		for exit, asn := range first {
			if leg := w.ChooseVia(destination, exits[exit]).Legs[0]; len(leg.Paths) == 0 == (leg.Why == "") || len(leg.Paths) > 0 && describe(leg) != fmt.Sprint([]uint32{asn, 9}) {
				t.Fatalf("%s has %+v", exit, leg)
			}
		}
	})
}

func BenchmarkChooseVia(tb *testing.B) {
	w := newSite()
	w.announce("192.0.2.1 1 9", "198.51.100.1 2 9", "192.0.2.1 0.0.0.0/0 1")
	w.route(destination, a)
	for exit := exits["a"]; tb.Loop(); {
		w.ChooseVia(destination, exit)
	}
}
