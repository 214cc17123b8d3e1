// Package mirror holds what a network's routers import and export, as their feeds show it.
package mirror

import (
	"net/netip"
	"slices"

	"github.com/routeproof/routeproof/internal/bgp/feed"
	"github.com/routeproof/routeproof/internal/bgp/rib"
	"github.com/routeproof/routeproof/internal/bgp/routing"
	"github.com/routeproof/routeproof/internal/promise/route"
)

// maxRoute is more than an ordinary BGP message holds, and leaves room for what signing adds.
const maxRoute = route.MaxSize / 2

// A Feed says what one feed's routes are.
type Feed struct {
	BMP bool
	// View is Received, Accepted or Sent. A BMP feed may add Sent to either of the first two.
	View rib.View
	// Neighbour is the only one that a BGP session is about, or 0.
	Neighbour uint32
}

// A Change is told of each prefix whose route from or to a neighbour may be another now.
type Change func(neighbour uint32, export bool, p netip.Prefix)

// A Mirror is not safe for concurrent use.
type Mirror struct {
	own     uint32
	feeds   []Feed
	changed Change
	// Sessions, for a neighbour that has an entry, are the only BMP peers that count,
	// and each must report what it is sent.
	Sessions map[uint32][]netip.Addr

	sources map[key]*source
	// imports and exports list the sources by neighbour, with 0 for those of any.
	imports, exports map[uint32][]*source
}

type key struct {
	feed       int
	connection routing.FeedID
	peer       netip.Addr
	view       rib.View
}

// New returns an empty mirror.
func New(own uint32, feeds []Feed, changed Change) *Mirror {
	return &Mirror{own: own, feeds: feeds, changed: changed, sources: map[key]*source{}, imports: map[uint32][]*source{}, exports: map[uint32][]*source{}}
}

// Apply takes an update of the feed with that index.
func (m *Mirror) Apply(index int, u feed.Update) {
	f := m.feeds[index]
	if u.Gone {
		m.drop(func(k key) bool { return k.feed == index && k.connection == u.Source })
	}
	var last rib.Event
	var r route.Route
	for i, e := range u.Events {
		k, neighbour := key{index, u.Source, e.Peer.Address, f.View}, f.Neighbour
		if f.BMP {
			k.view, neighbour = e.Peer.View, u.PeerAS
			listed := m.Sessions[neighbour]
			if e.Kind == rib.PeerDown {
				m.drop(func(other key) bool { other.view = k.view; return other == k })
				continue
			} else if k.view != f.View && k.view != rib.Sent || neighbour == m.own || neighbour == 0 || listed != nil && !slices.Contains(listed, k.peer) ||
				k.view == rib.Sent && m.Mirrored(neighbour) {
				continue
			}
		}
		if i == 0 || e.Kind != last.Kind || e.Path != last.Path || e.Tags != last.Tags {
			last, r = e, m.normal(e, k.view, neighbour)
		}
		m.source(k, neighbour).set(e.Prefix, e.PathID, r, m.changed)
	}
}

// normal returns a route as it is on the wire between the two networks, or Null for
// one that neither can use.
func (m *Mirror) normal(e rib.Event, view rib.View, neighbour uint32) route.Route {
	r, err := route.FromEvent(e)
	if err != nil || len(r) > maxRoute {
		return route.Null
	}
	// Some routers show an import with their own AS in front, and some an export without.
	if view != rib.Sent {
		if r = r.Strip(m.own); r.Neighbour() == 0 || r.Crosses(m.own) || neighbour != 0 && r.Neighbour() != neighbour {
			return route.Null
		}
		return r
	}
	if r.Strip(m.own).Neighbour() == neighbour {
		return route.Null // a session of its own would not get its routes back
	} else if r.Neighbour() != m.own {
		return r.Prepend(m.own)
	}
	return r
}

func (m *Mirror) lists(view rib.View) map[uint32][]*source {
	if view == rib.Sent {
		return m.exports
	}
	return m.imports
}

func (m *Mirror) source(k key, neighbour uint32) *source {
	if s := m.sources[k]; s != nil {
		return s
	}
	s, lists := &source{key: k, neighbour: neighbour, first: map[netip.Prefix]offer{}, counts: map[uint32][2]int{}}, m.lists(k.view)
	back := func(lost *source) bool { return lost.lost && lost.feed == k.feed && lost.peer == k.peer }
	m.sources[k], lists[neighbour] = s, append(slices.DeleteFunc(lists[neighbour], back), s)
	slices.SortStableFunc(lists[neighbour], func(a, b *source) int { return a.feed - b.feed })
	return s
}

// drop empties sources. One of BMP's exports stays listed as lost: no routes there
// means that the session is down, not that routes are withheld.
func (m *Mirror) drop(matches func(key) bool) {
	for k, s := range m.sources {
		if matches(k) {
			delete(m.sources, k)
			s.clear(m.changed)
			if s.lost = k.view == rib.Sent && m.feeds[k.feed].BMP; !s.lost {
				m.lists(k.view)[s.neighbour] = slices.DeleteFunc(m.lists(k.view)[s.neighbour], func(other *source) bool { return other == s })
			}
		}
	}
}
