package routing

import (
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"testing"
	"time"

	"pgregory.net/rapid"

	"github.com/routeproof/routeproof/internal/bgp/rib"
	. "github.com/routeproof/routeproof/internal/testbed/testenv"
)

func seq(asns ...uint32) rib.Path { return rib.Path("").Add(rib.Sequence, asns...) }

func TestPlans(t *testing.T) {
	const own = 100
	for name, c := range map[string]struct {
		paths    []rib.Path
		presence bool
		want     string // other ASes above 8 run no prover
	}{
		"plain":            {[]rib.Path{seq(1, 2, 3)}, false, "[1 2 3] [{1 100 false} {2 1 false} {3 2 false}]"},
		"prepending":       {[]rib.Path{seq(own, own, 1, 1, 1, 2, 2)}, false, "[1 2] [{1 100 false} {2 1 false}]"},
		"a gap":            {[]rib.Path{seq(1, 4200000000, 3, 9)}, false, "[1 4200000000 3 9] [{1 100 false} {3 4200000000 false}]"},
		"confederation":    {[]rib.Path{rib.Path("").Add(rib.ConfedSequence, 5, 6).Add(rib.Sequence, 1)}, false, "[1] [{1 100 false}]"},
		"a set":            {[]rib.Path{seq(1).Add(rib.Set, 2, 3)}, false, "[1] [{1 100 false}]"},
		"poisoning":        {[]rib.Path{seq(1, 2, 3, 2)}, false, "[1 2] [{1 100 false} {2 1 false}]"},
		"AS_TRANS":         {[]rib.Path{seq(1, 23456, 3)}, false, "[1] [{1 100 false}]"},
		"our own":          {[]rib.Path{""}, false, "[] []"},
		"a second site":    {[]rib.Path{seq(own, 1, own, own)}, false, "[1 100] [{1 100 false} {100 1 false}]"},
		"poisoned with us": {[]rib.Path{seq(1, 2, own, 2)}, false, "[1 2] [{1 100 false} {2 1 false}]"},
		"paths that part":  {[]rib.Path{seq(1, 3), seq(1, 2, 3)}, false, "[1] [{1 100 false}]"},
		"paths that meet":  {[]rib.Path{seq(2, 3, 4), seq(1, 3, 4)}, false, "[] []"},
		"paths that agree": {[]rib.Path{seq(own, 1, 2), seq(1, 1, 2)}, false, "[1 2] [{1 100 false} {2 1 false}]"},
		"presence":         {[]rib.Path{seq(1, 2, 3, 4, 5)}, true, "[1 2 3 4 5] [{1 100 false} {3 2 false} {5 4 false}]"},
		"presence, gap":    {[]rib.Path{seq(1, 2, 9, 4)}, true, "[1 2 9 4] [{2 1 false} {4 9 false}]"},
	} {
		planner := Planner{Origin: own, HasProver: func(asn uint32) bool { return asn <= 8 || asn == own }, PresenceOnly: c.presence}
		if got := planner.Plan(Leg{Paths: c.paths}); got.Key() != c.want || (got.Why != "") != (name == "paths that meet") {
			t.Errorf("%s: %s, %q", name, got.Key(), got.Why)
		}
	}
}

// A canvas is a Grouper with a group for each outcome, and a cell for each of 256 addresses.
type canvas struct {
	names   []string
	members map[Group]int
	cells   [256]Group
}

func (c *canvas) Regroup(choice Choice, old Group) (g Group) {
	if slices.ContainsFunc(choice.Legs, func(l Leg) bool { return len(l.Paths) > 0 }) {
		var name string
		for _, leg := range choice.Legs {
			name += fmt.Sprint(leg.Paths)
		}
		if choice.Anchor.IsValid() {
			name += " in " + choice.Anchor.String()
		}
		if !slices.Contains(c.names, name) {
			c.names = append(c.names, name)
		}
		g = Group(slices.Index(c.names, name))
	}
	c.members[old]--
	c.members[g]++
	return g
}

func host(i int) netip.Addr { return netip.AddrFrom4([4]byte{10, 0, 0, byte(i)}) }

func (c *canvas) Paint(prefix netip.Prefix, g Group) {
	for i := range c.cells {
		if prefix.Contains(host(i)) {
			c.cells[i] = g
		}
	}
}

type world struct {
	*Table
	*canvas
	now time.Duration
}

func newWorld() *world {
	return &world{Table: New(), canvas: &canvas{names: []string{""}, members: map[Group]int{}}}
}

func addr(s string) (a netip.Addr) {
	a, _ = netip.ParseAddr(s)
	return a
}

// kernel changes a route whose gateways are all on one link.
func (w *world) kernel(op Op, prefix string, metric uint32, gateways ...string) {
	r := KernelRoute{Op: op, Prefix: netip.MustParsePrefix(prefix), Metric: metric}
	for _, g := range gateways {
		r.Via = append(r.Via, Neighbour{addr(g), "up0"})
	}
	w.Apply(Batch{Routes: []KernelRoute{r}})
}

func (w *world) do(kind rib.Kind, feed FeedID, prefix, via string, id uint32, path ...uint32) {
	if feed == KernelFeed {
		w.kernel(map[rib.Kind]Op{rib.Announce: Append, rib.Withdraw: Delete}[kind], prefix, id, via)
		return
	}
	e := rib.Event{Kind: kind, Peer: rib.Peer{Address: addr(via)}, Prefix: netip.MustParsePrefix(prefix), NextHop: addr(via), PathID: id}
	if len(path) > 0 {
		e.Path = seq(path...)
	}
	w.Apply(Batch{Feed: feed, Events: []rib.Event{e}})
}

func (w *world) want(t *testing.T, i int, want string) {
	t.Helper()
	w.now++
	w.Resolve(1<<20, w.now, w.canvas)
	if _, g, _ := w.Lookup(host(i)); w.names[g] != want || w.cells[i] != g {
		t.Errorf("host %d: %q, painted %q; want %q", i, w.names[g], w.names[w.cells[i]], want)
	}
}

func TestTheKernelDecidesWhichPathIsInUse(t *testing.T) {
	const a, b, net = "192.0.2.1", "192.0.2.2", "10.0.0.0/24"
	w := newWorld()
	w.do(rib.Announce, FirstFeed, net, a, 0, 1, 9)
	w.do(rib.Announce, FirstFeed, net, b, 0, 2, 9)
	w.want(t, 1, "")
	w.do(rib.Announce, KernelFeed, "0.0.0.0/0", b, 0)
	w.want(t, 1, "[2 9]")
	w.do(rib.Announce, KernelFeed, net, a, 20)
	w.do(rib.Announce, KernelFeed, net, b, 30)
	w.want(t, 1, "[1 9]")
	w.kernel(Replace, net, 20, b, a)
	w.want(t, 1, "[1 9][2 9]")
	w.kernel(Replace, net, 20, a, b, "192.0.2.3")
	w.want(t, 1, "[1 9][2 9][]") // an equal-cost path that no feed knows
	w.do(rib.Announce, KernelFeed, net, a, 5)

	w.do(rib.Announce, FirstFeed, "10.0.0.128/25", a, 0, 1, 7)
	w.kernel(Replace, "10.0.0.64/26", 0)
	w.want(t, 1, "[1 9]")
	w.want(t, 65, "")
	w.want(t, 129, "[1 7]")
	if _, _, changed := w.Lookup(host(1)); changed != w.now-2 {
		t.Errorf("changed at %d of %d", changed, w.now)
	}

	w.SetPin(netip.MustParsePrefix("10.0.0.0/28"), Watched, true)
	w.want(t, 1, "[1 9] in 10.0.0.0/28")
	w.Apply(Batch{Feed: FirstFeed, Events: []rib.Event{{Kind: rib.PeerDown, Peer: rib.Peer{Address: addr(a)}}}})
	w.want(t, 129, "")

	// An iBGP next hop beyond the gateway, then a route that names none.
	w.do(rib.Announce, FirstFeed, net, "203.0.113.1", 0, 5)
	w.do(rib.Announce, KernelFeed, "203.0.113.1/32", a, 0)
	w.want(t, 129, "[5]")
	w.Apply(Batch{Feed: FirstFeed, Begin: true})
	w.do(rib.Announce, FirstFeed, net, "", 0, 6)
	w.Apply(Batch{Feed: FirstFeed, Sweep: true})
	if w.want(t, 129, "[6]"); first(w.Routes(FirstFeed)) != 1 {
		t.Errorf("%d routes after the sweep", first(w.Routes(FirstFeed)))
	}

	w.SetStatic([]Static{{netip.MustParsePrefix(net), seq(8), Neighbour{Addr: addr(b)}}})
	w.want(t, 129, "[6] in "+net)
	w.kernel(Delete, net, 5, a)
	w.kernel(Delete, net, 20, a, b, "192.0.2.3")
	w.want(t, 129, "[8] in "+net)
}

func first(n int, _ bool) int { return n }

func TestIncrementalAgreesWithFromScratch(t *testing.T) {
	Property(t, func(t *rapid.T) {
		live, fresh := newWorld(), newWorld()
		for range 60 {
			prefix := netip.PrefixFrom(host(rapid.IntRange(0, 3).Draw(t, "host")*64), rapid.IntRange(23, 27).Draw(t, "bits")).Masked()
			kind := rapid.SampledFrom([]rib.Kind{rib.Announce, rib.Announce, rib.Withdraw}).Draw(t, "kind")
			feed := rapid.SampledFrom([]FeedID{KernelFeed, KernelFeed, FirstFeed, FirstFeed, FirstFeed + 1}).Draw(t, "feed")
			via, asn := rapid.SampledFrom([]string{"192.0.2.1", "192.0.2.2"}).Draw(t, "via"), rapid.Uint32Range(1, 3).Draw(t, "asn")
			pin := rapid.IntRange(0, 19).Draw(t, "pin")
			for _, w := range []*world{live, fresh} {
				if w.do(kind, feed, prefix.String(), via, 0, asn); pin >= 16 {
					w.SetPin(prefix, Pin(1+pin%2), pin < 18)
				}
			}
			live.Resolve(rapid.IntRange(0, 3).Draw(t, "steps"), 1, live.canvas)
		}
		for _, w := range []*world{live, fresh} {
			w.Resolve(1<<20, 1, w.canvas)
		}
		for i := 0; i < 256; i += 32 {
			_, g, _ := live.Lookup(host(i))
			_, want, _ := fresh.Lookup(host(i))
			if live.names[g] != fresh.names[want] || live.cells[i] != g || fresh.cells[i] != want {
				t.Fatalf("host %d: %q, painted %q; want %q", i, live.names[g], live.names[live.cells[i]], fresh.names[want])
			}
		}
		for _, en := range live.entries.All() {
			live.members[en.group]--
			for _, o := range en.offers {
				if o.source == kernelSource {
					live.hops.release(o.route)
				} else {
					live.routes.release(o.route)
				}
			}
		}
		if n := len(live.routes.numbers) + len(live.hops.sets); n > 0 {
			t.Fatalf("%d routes are held by no offer", n)
		}
		for g, n := range live.members {
			if g != 0 && n != 0 {
				t.Fatalf("group %s is off by %d members", strings.TrimSpace(live.names[g]), n)
			}
		}
	})
}
