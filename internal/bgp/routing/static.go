package routing

import (
	"fmt"
	"net/netip"
	"slices"

	"github.com/routeproof/routeproof/internal/bgp/rib"
)

// A Static is a path that the operator gave. It holds only for Via, which names an
// address, a link or both. With neither, it holds for the kernel's one next hop.
type Static struct {
	Prefix netip.Prefix
	Path   rib.Path
	Via    Neighbour
}

// SetStatic replaces the static routes. Giving one a Via that had none is no change of path.
func (t *Table) SetStatic(all []Static) {
	old := t.static
	t.static = map[netip.Prefix][]Static{}
	for _, s := range all {
		t.static[s.Prefix] = append(t.static[s.Prefix], s)
	}
	for prefix := range old {
		t.SetPin(prefix, hasStatic, t.static[prefix] != nil)
	}
	for _, s := range all {
		t.SetPin(s.Prefix, hasStatic, true)
		switch was, is := old[s.Prefix], t.static[s.Prefix]; {
		case slices.Equal(was, is):
		case slices.EqualFunc(was, is, func(a, b Static) bool { return a == b || a.Path == b.Path && a.Via == Neighbour{} }):
			t.review(s.Prefix)
		default:
			t.touch(s.Prefix)
		}
	}
}

// staticLeg gives a leg the path of the most specific static route that holds for its neighbour.
// It returns the neighbour to tie that route to, if it has no Via; or why none holds.
func (q *query) staticLeg(leg *Leg, to *target) (tie Neighbour, why string) {
	anchor, all := q.anchor, q.t.static[q.anchor]
	for _, l := range q.levels {
		if l.pins&hasStatic == 0 {
			continue
		}
		for _, s := range q.t.static[netip.PrefixFrom(q.prefix.Addr(), l.bits).Masked()] {
			if s.Via != (Neighbour{}) && q.t.holds(s.Via, to) {
				if leg.Paths = []rib.Path{s.Path}; !to.planned {
					leg.Via = Neighbour{s.Via.Addr, to.Link}
				}
				return tie, ""
			}
			if s.Via != (Neighbour{}) || s.Prefix != anchor {
				continue
			}
			switch hops := q.hopsFor(anchor.Bits()); {
			case len(hops) > 1:
				why = "the kernel has several next hops for it; set next_hop to the one that the static route is for"
			case len(hops) == 1 && !to.is(q.t, hops[0]):
				why = mismatch(hops[0], leg.Via)
			case len(hops) == 1:
				leg.Paths = []rib.Path{s.Path}
				return hops[0], ""
			default:
				leg.Paths, leg.Via = []rib.Path{s.Path}, Neighbour{Link: to.Link}
				return leg.Via, ""
			}
		}
	}
	switch via := all[0].Via; {
	case why != "":
	case via.Link == "" && to.has(via.Addr):
		why = fmt.Sprintf("more than one link has a neighbour at next_hop %s; set interface too", via.Addr)
	default:
		why = mismatch(via, leg.Via)
	}
	return tie, why
}

func mismatch(want, got Neighbour) string {
	return "the static route is for " + want.String() + ", but its traffic leaves for " + got.String() + "; next_hop sets the neighbour that it is for"
}

// holds reports whether a static route's Via names the target.
func (t *Table) holds(via Neighbour, to *target) bool {
	switch {
	case via.Link != "" && via.Link != to.Link:
		return false
	case !via.Addr.IsValid():
		return true
	}
	h := t.neighbours.need(via.Addr)
	switch {
	case via.Link == "" && h.ambiguous(via.Addr):
		return false
	case !to.wholeLink || to.via.Addr.IsValid():
		return to.has(via.Addr)
	}
	return !to.several && (via.Link != "" || t.place(route{nextHop: via.Addr}, to) == here)
}
