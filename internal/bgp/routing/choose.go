package routing

import (
	"net"
	"net/netip"
	"slices"

	"github.com/routeproof/routeproof/internal/bgp/rib"
)

const (
	whyExempt  = "it is exempt"
	whyNoRoute = "the kernel has no route to it"
	whyLocal   = "the kernel has no next hop for it: it is local, or discarded"
)

// A Leg is the way through one neighbour.
type Leg struct {
	Via Neighbour
	// Paths are sorted. Of several, any one may be the true one. With none, Why says why.
	Paths []rib.Path
	// FirstOnly is set for the path of a default route, which promises its first AS and no more.
	FirstOnly bool
	Why       string
}

// A Choice is what should become of a prefix's traffic.
type Choice struct {
	Prefix netip.Prefix
	// Legs has one for each next hop, sorted by link and address, and at least one unless Gone.
	Legs []Leg
	// Anchor is the static, watched or busy prefix whose statistics it shares, if any.
	Anchor netip.Prefix
	Pin    Pin
	// Static says that Anchor has a static route. A leg may have a feed's path all the same.
	Static bool
	// Gone is set when nothing names the prefix any more.
	Gone bool
	// Tie, from ChooseVia, is the Via to give Anchor's static route, which has none.
	Tie Neighbour

	learnt bool // a leg has a feed's path
}

// A level is an entry, and the length of its prefix.
type level struct {
	*entry
	bits int
}

// A query is what the table holds for one prefix.
type query struct {
	t          *Table
	prefix     netip.Prefix
	levels     []level // most specific first
	hops       []Neighbour
	kernelBits int          // the length of the route that hops are from, or -1
	anchor     netip.Prefix // of the static route, if any
}

// ask returns a query that holds until the next, and a choice without legs.
func (t *Table) ask(prefix netip.Prefix) (q query, c Choice) {
	t.levels = t.levels[:0]
	for outer, en := range t.entries.Supernets(prefix) {
		t.levels = append(t.levels, level{en, outer.Bits()})
	}
	q, c = query{t: t, prefix: prefix, levels: t.levels, kernelBits: -1}, Choice{Prefix: prefix}
	for _, l := range q.levels {
		if q.kernelBits < 0 {
			if s := t.kernelRoute(l.entry); s != nil {
				q.hops, q.kernelBits = s.via, l.bits
			}
		}
		if l.pins == 0 {
			continue
		}
		switch outer := netip.PrefixFrom(prefix.Addr(), l.bits).Masked(); {
		case l.pins&Exempt != 0:
			return q, Choice{Prefix: prefix, Pin: Exempt}
		case c.Static:
		case l.pins&hasStatic != 0:
			c.Anchor, c.Pin, c.Static, q.anchor = outer, Watched, true, outer
		case c.Pin != Watched && (l.pins&Watched != 0 || outer == prefix):
			c.Anchor, c.Pin = outer, max(l.pins&Watched, Busy)
		}
	}
	return q, c
}

// routed reports whether some next hops include a neighbour.
func (t *Table) routed(hops []Neighbour) bool {
	return slices.ContainsFunc(hops, func(n Neighbour) bool { return !t.links.local(n) })
}

// hopsFor returns the neighbours that the kernel uses for the enclosing prefix of some length.
// Where it has no route for all of that, they are those of the query's own prefix.
func (q *query) hopsFor(bits int) []Neighbour {
	hops := q.hops
	if bits < q.kernelBits {
		if outer, _ := q.t.nextHops(netip.PrefixFrom(q.prefix.Addr(), bits)); len(outer) > 0 {
			hops = outer
		}
	}
	if !q.t.routed(hops) {
		return nil
	}
	return hops
}

// choose returns a leg for each of the kernel's next hops.
func (t *Table) choose(prefix netip.Prefix) Choice {
	q, c := t.ask(prefix)
	switch {
	case c.Pin == Exempt:
		c.Legs = []Leg{{Why: whyExempt}}
	case t.routed(q.hops):
		c.Legs = make([]Leg, len(q.hops))
		for i, n := range q.hops {
			if t.links.local(n) {
				c.Legs[i] = Leg{Via: n, Why: whyLocal}
				continue
			}
			to := t.targetFor(n)
			q.fill(&c, &c.Legs[i], &to)
		}
	case c.Static && q.kernelBits <= c.Anchor.Bits():
		c.Legs = q.unroutedStatic()
	case q.kernelBits < 0:
		c.Legs = []Leg{{Why: whyNoRoute}}
	default:
		c.Legs = []Leg{{Why: whyLocal}}
	}
	return c
}

// unroutedStatic takes the operator's word where the kernel's table names no neighbour: the
// prefix is on-link, or a rule sends it to another table.
func (q *query) unroutedStatic() (legs []Leg) {
	for _, n := range q.hops {
		q.t.links.addUplink(n.Link)
	}
	for _, s := range q.t.static[q.anchor] {
		leg := Leg{Via: s.Via, Paths: []rib.Path{s.Path}}
		if h := q.t.neighbours.need(s.Via.Addr); s.Via.Link == "" && len(h.exits) == 1 {
			leg.Via.Link = h.exits[0].Link
		} else if s.Via.Link == "" && len(q.hops) == 1 {
			leg.Via.Link = q.hops[0].Link
		}
		if q.t.links.known(s.Via.Link) {
			q.t.links.addUplink(s.Via.Link)
		}
		legs = append(legs, leg)
	}
	slices.SortStableFunc(legs, func(a, b Leg) int { return a.Via.compare(b.Via) })
	return legs
}

// ChooseVia returns the one leg for the neighbour at an exit, whether or not the kernel's
// routes lead there. The prefix is one that Lookup returned.
func (t *Table) ChooseVia(prefix netip.Prefix, e Exit) Choice {
	q, c := t.ask(prefix)
	to := t.targetAt(e)
	to.wholeLink = !e.hasMAC() || len(to.addresses) == 0 && t.links.farEnd(to.via) && t.links.known(e.Link)
	// It goes by the name that the kernel's route has for it, or else by an address of the prefix's family.
	via := to.via
	for _, addr := range to.addresses {
		if !via.Addr.IsValid() || via.Addr.Is4() && prefix.Addr().Is6() {
			via.Addr = addr
		}
	}
	for _, n := range q.hops {
		switch {
		case !to.is(t, n):
		case !to.planned:
			via, to.planned = n, true
		case to.wholeLink:
			via.Addr, to.several = netip.Addr{}, true
		}
	}
	to.via, c.Legs = via, []Leg{{Via: via, Why: whyExempt}}
	if c.Pin == Exempt {
		return c
	}
	leg := &c.Legs[0]
	if c.Tie = q.fill(&c, leg, &to); len(leg.Paths) == 0 && !to.wholeLink && !to.planned && len(to.addresses) == 0 {
		leg.Why = "it left on " + e.Link + " for " + net.HardwareAddr(e.MAC[:]).String() + ", which is not in the kernel's neighbour table"
	}
	return c
}

// fill makes the leg for a target. It returns the Via for a static route that has none.
func (q *query) fill(c *Choice, leg *Leg, to *target) (tie Neighbour) {
	*leg = Leg{Via: to.via}
	var why string
	if c.Static {
		if tie, why = q.staticLeg(leg, to); len(leg.Paths) > 0 {
			return tie
		}
	}
	if q.advertised(leg, to); len(leg.Paths) > 0 {
		c.learnt = true
	} else if c.Static {
		leg.Why = why
	}
	return Neighbour{}
}
