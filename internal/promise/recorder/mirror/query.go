package mirror

import (
	"iter"
	"net/netip"
	"slices"

	"github.com/routeproof/routeproof/internal/bgp/rib"
	"github.com/routeproof/routeproof/internal/promise/route"
)

// Mirrored reports whether a BGP session shows what a neighbour is sent.
func (m *Mirror) Mirrored(neighbour uint32) bool {
	return slices.Contains(m.feeds, Feed{View: rib.Sent, Neighbour: neighbour})
}

// Unreported returns a BGP session with a neighbour for which BMP does not show the
// exports, if there is one. Its address is invalid if none is known.
func (m *Mirror) Unreported(neighbour uint32) (peer netip.Addr, found bool) {
	if m.Mirrored(neighbour) {
		return peer, false
	}
	sources := m.exports[neighbour]
	for _, peer := range m.Sessions[neighbour] {
		if !slices.ContainsFunc(sources, func(s *source) bool { return s.peer == peer }) {
			return peer, true
		}
	}
	if i := slices.IndexFunc(sources, func(s *source) bool { return s.lost }); i >= 0 {
		return sources[i].peer, true
	}
	return peer, len(sources) == 0
}

// Export returns the route that a neighbour is sent. Of several, the earliest feed's counts.
func (m *Mirror) Export(neighbour uint32, p netip.Prefix) route.Route {
	for _, s := range m.exports[neighbour] {
		if o, ok := s.first[p]; ok {
			return o.route
		}
	}
	return route.Null
}

// Exported yields the prefixes that a neighbour is sent, some perhaps twice.
func (m *Mirror) Exported(neighbour uint32) iter.Seq[netip.Prefix] {
	return func(yield func(netip.Prefix) bool) {
		for _, s := range m.exports[neighbour] {
			for p := range s.first {
				if !yield(p) {
					return
				}
			}
		}
	}
}

// Imports yields a neighbour's routes to a prefix, and whether each is as it arrived.
func (m *Mirror) Imports(neighbour uint32, p netip.Prefix) iter.Seq2[route.Route, bool] {
	return func(yield func(route.Route, bool) bool) {
		for _, sources := range [...][]*source{m.imports[neighbour], m.imports[0]} {
			for _, s := range sources {
				for o := range s.offers(p) {
					if o.route.Neighbour() == neighbour && !yield(o.route, s.view == rib.Received) {
						return
					}
				}
			}
		}
	}
}

// Unfiltered reports whether a feed shows a neighbour's routes before the import policy.
func (m *Mirror) Unfiltered(neighbour uint32) bool {
	return slices.ContainsFunc(m.feeds, func(f Feed) bool { return f.View == rib.Received && (f.Neighbour == 0 || f.Neighbour == neighbour) })
}

// Counts returns the numbers of IPv4 and IPv6 routes from and to a neighbour.
func (m *Mirror) Counts(neighbour uint32) (imports, exports [2]int) {
	sum := func(sources []*source) (n [2]int) {
		for _, s := range sources {
			n[0], n[1] = n[0]+s.counts[neighbour][0], n[1]+s.counts[neighbour][1]
		}
		return n
	}
	return sum(slices.Concat(m.imports[neighbour], m.imports[0])), sum(m.exports[neighbour])
}

// Routes is how many prefixes are held from a feed.
func (m *Mirror) Routes(index int) (n int) {
	for k, s := range m.sources {
		if k.feed == index {
			n += len(s.first)
		}
	}
	return n
}

// Imported yields the prefixes that a neighbour has routes to, some perhaps twice.
func (m *Mirror) Imported(neighbour uint32) iter.Seq[netip.Prefix] {
	return func(yield func(netip.Prefix) bool) {
		for _, s := range slices.Concat(m.imports[neighbour], m.imports[0]) {
			for p := range s.first {
				for o := range s.offers(p) {
					if o.route.Neighbour() == neighbour && !yield(p) {
						return
					}
				}
			}
		}
	}
}
