package routing

import (
	"net/netip"
	"slices"

	"github.com/routeproof/routeproof/internal/bgp/rib"
)

// candidates are the distinct paths of the best view among some routes.
type candidates struct {
	paths []rib.Path
	view  rib.View
}

func (c *candidates) add(path rib.Path, view rib.View) {
	if len(c.paths) == 0 || view > c.view {
		c.paths, c.view = append(c.paths[:0], path), view
	} else if i, found := slices.BinarySearch(c.paths, path); view == c.view && !found {
		c.paths = slices.Insert(c.paths, i, path)
	}
}

// advertised gives a leg the most specific paths that the feeds have through its neighbour.
func (q *query) advertised(leg *Leg, to *target) {
	for i, l := range q.levels {
		var named, unnamed, lost candidates
		shared := false // an unnamed path has a next hop, but other links have that too
		for _, o := range l.offers {
			if o.source == kernelSource {
				continue
			}
			switch r, view := q.t.routes.get(o.route), q.t.sources[o.source].peer.View; q.t.place(r, to) {
			case here:
				named.add(r.path, view)
			case perhaps:
				unnamed.add(r.path, view)
				shared = shared || r.nextHop.IsValid()
			case unknown:
				lost.add(r.path, view)
			case elsewhere:
			}
		}
		if len(named.paths) > 0 {
			if to.wholeLink && q.rivals(q.levels[i:], to) {
				leg.Why = "several neighbours on " + to.Link + " have different paths for it, and the link has no MAC addresses to tell them apart; give each a link of its own"
			} else {
				leg.Paths, leg.FirstOnly = named.paths, l.bits == 0
			}
			return
		}
		if len(unnamed.paths) == 0 {
			continue
		}
		// The only path that may be the router's best goes where the kernel sends the prefix.
		hops := q.hopsFor(l.bits)
		rivalled := len(lost.paths) > 0 && lost.view >= unnamed.view && !slices.Equal(lost.paths, unnamed.paths)
		if len(unnamed.paths) > 1 || len(hops) != 1 || rivalled || shared && unnamed.view != rib.Chosen {
			leg.Why = whyUnnamed(to.via, shared)
			return
		}
		if to.is(q.t, hops[0]) && !to.several {
			leg.Paths, leg.FirstOnly = unnamed.paths, l.bits == 0
			return
		}
		if q.names(l, hops[0]) { // so the unnamed path is a backup, and may be the target's
			leg.Why = whyUnnamed(to.via, shared)
			return
		}
	}
	leg.Why = "no feed has a path for it through the next hop " + to.via.String()
}

// names reports whether a level has a path whose next hop leads to a neighbour.
func (q *query) names(l level, n Neighbour) bool {
	to := q.t.targetFor(n)
	return slices.ContainsFunc(l.offers, func(o offer) bool {
		return o.source != kernelSource && q.t.place(q.t.routes.get(o.route), &to) == here
	})
}

func whyUnnamed(via Neighbour, shared bool) string {
	if shared {
		return "its paths cannot be tied to " + via.String() + ", since another link has a neighbour at the same address; use BMP, or have the router send only its best path"
	}
	return "its paths come without next hops, so none can be tied to " + via.String() + "; have the router leave next hops unchanged, or send only its best path, or use BMP"
}

// rivals reports whether the next hops on a link without MACs have different paths.
func (q *query) rivals(levels []level, to *target) bool {
	type neighbour struct {
		candidates
		nextHop netip.Addr
		bits    int
	}
	var all []neighbour
	for _, l := range levels {
		for _, o := range l.offers {
			if o.source == kernelSource {
				continue
			}
			r := q.t.routes.get(o.route)
			if q.t.place(r, to) != here {
				continue
			}
			i := slices.IndexFunc(all, func(n neighbour) bool { return n.nextHop == r.nextHop })
			if i < 0 {
				i, all = len(all), append(all, neighbour{nextHop: r.nextHop, bits: l.bits})
			}
			if all[i].bits == l.bits {
				all[i].add(r.path, q.t.sources[o.source].peer.View)
			}
		}
	}
	return slices.ContainsFunc(all, func(n neighbour) bool { return !slices.Equal(n.paths, all[0].paths) })
}
