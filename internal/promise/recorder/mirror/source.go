package mirror

import (
	"iter"
	"net/netip"
	"slices"

	"github.com/routeproof/routeproof/internal/bgp/rib"
	"github.com/routeproof/routeproof/internal/promise/route"
)

// A source is one table of one router.
type source struct {
	key
	// neighbour is 0 where each route's own path says.
	neighbour uint32
	lost      bool
	// first has a route to each prefix, and more has the others that ADD-PATH allows.
	first  map[netip.Prefix]offer
	more   map[netip.Prefix][]offer
	counts map[uint32][2]int
}

type offer struct {
	route  route.Route
	pathID uint32
}

func (s *source) offers(p netip.Prefix) iter.Seq[offer] {
	return func(yield func(offer) bool) {
		if o, ok := s.first[p]; ok && yield(o) {
			slices.Values(s.more[p])(yield)
		}
	}
}

// set replaces one path, or with Null removes it.
func (s *source) set(p netip.Prefix, pathID uint32, r route.Route, changed Change) {
	var room [4]offer
	offers := room[:0]
	for o := range s.offers(p) {
		switch {
		case o.pathID != pathID:
			offers = append(offers, o)
		case o.route == r:
			return
		default:
			s.count(p, o.route, -1, changed)
		}
	}
	if r != route.Null {
		offers = append(offers, offer{r, pathID})
		s.count(p, r, 1, changed)
	}
	if delete(s.more, p); len(offers) == 0 {
		delete(s.first, p)
		return
	}
	if s.first[p] = offers[0]; len(offers) > 1 {
		if s.more == nil {
			s.more = map[netip.Prefix][]offer{}
		}
		s.more[p] = append([]offer(nil), offers[1:]...)
	}
}

func (s *source) clear(changed Change) {
	for p := range s.first {
		for o := range s.offers(p) {
			s.count(p, o.route, -1, changed)
		}
	}
	s.first, s.more = nil, nil
}

func (s *source) count(p netip.Prefix, r route.Route, change int, changed Change) {
	neighbour := s.neighbour
	if neighbour == 0 {
		neighbour = r.Neighbour()
	}
	n := s.counts[neighbour]
	n[route.Family(p)] += change
	s.counts[neighbour] = n
	changed(neighbour, s.view == rib.Sent, p)
}
