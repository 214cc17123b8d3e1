package routelog

import (
	"iter"
	"maps"
	"net/netip"
	"slices"
	"sync"

	"github.com/routeproof/routeproof/internal/promise/route"
)

// Sorted is a table that holds still until its next snapshot is merged. It is laid out so
// that the half that a commitment reads needs no copying.
type Sorted struct {
	// outgoing says that first has each Source, where otherwise it has each Route.
	outgoing bool
	first    route.Table
	rest     []remainder
}

type remainder struct {
	second route.Route
	since  int64
}

func (s *Sorted) at(i int) Entry {
	if s.outgoing {
		return Entry{s.rest[i].second, s.first[i].Route, s.rest[i].since}
	}
	return Entry{s.first[i].Route, s.rest[i].second, s.rest[i].since}
}

func (s *Sorted) put(i int, p netip.Prefix, h Entry) {
	if s.outgoing {
		h.Route, h.Source = h.Source, h.Route
	}
	s.first[i], s.rest[i] = route.Entry{Prefix: p, Route: h.Route}, remainder{h.Source, h.Since}
}

func (s *Sorted) add(p netip.Prefix, h Entry) {
	s.first, s.rest = append(s.first, route.Entry{}), append(s.rest, remainder{})
	s.put(len(s.first)-1, p, h)
}

// Get returns the route to exactly p.
func (s *Sorted) Get(p netip.Prefix) Entry {
	if i, ok := s.first.Search(p); ok {
		return s.at(i)
	}
	return Entry{}
}

// Within yields the routes in a range, in order.
func (s *Sorted) Within(r route.Range) iter.Seq2[netip.Prefix, Entry] {
	return func(yield func(netip.Prefix, Entry) bool) {
		for i, _ := s.first.Search(r.From); i < len(s.first) && r.Contains(s.first[i].Prefix) && yield(s.first[i].Prefix, s.at(i)); i++ {
		}
	}
}

// Routes returns each Route. The caller must not change them.
func (s *Sorted) Routes() route.Table { return s.column(!s.outgoing) }

// Sources returns each Source. The caller must not change them.
func (s *Sorted) Sources() route.Table { return s.column(s.outgoing) }

func (s *Sorted) column(first bool) route.Table {
	if first {
		return s.first
	}
	t := make(route.Table, len(s.first))
	for i, e := range s.first {
		t[i] = route.Entry{Prefix: e.Prefix, Route: s.rest[i].second}
	}
	return t
}

// merge returns the table with some changes. A few are made in place, under the lock that
// readers hold, which spares a copy and its garbage. Many are made in a copy, without it.
func (s *Sorted) merge(changes map[netip.Prefix]Entry, readers sync.Locker) *Sorted {
	prefixes, size := slices.SortedFunc(maps.Keys(changes), route.Compare), len(s.first)+len(changes)
	if size > cap(s.first) || len(changes) > max(len(s.first)/spare, 1024) {
		size += size / spare
		s = &Sorted{s.outgoing, append(make(route.Table, 0, size), s.first...), append(make([]remainder, 0, size), s.rest...)}
	} else {
		readers.Lock()
		defer readers.Unlock()
	}
	s.insert(s.replace(prefixes, changes), changes)
	return s
}

// spare is the share of room that a copy leaves for later changes, as its inverse.
const spare = 16

func (s *Sorted) move(to, from, end int) {
	if to != from {
		copy(s.first[to:], s.first[from:end])
		copy(s.rest[to:], s.rest[from:end])
	}
}

// replace changes and removes routes, and returns the prefixes that are new.
func (s *Sorted) replace(prefixes []netip.Prefix, changes map[netip.Prefix]Entry) (added []netip.Prefix) {
	kept, read := 0, 0 // what lies between the two has been removed
	for _, p := range prefixes {
		n, found := s.first[read:].Search(p)
		switch h := changes[p]; {
		case found && h.Route != route.Null:
			s.put(read+n, p, h)
		case found:
			s.move(kept, read, read+n)
			kept, read = kept+n, read+n+1
		case h.Route != route.Null:
			added = append(added, p)
		}
	}
	s.move(kept, read, len(s.first))
	kept += len(s.first) - read
	s.first, s.rest = s.first[:kept], s.rest[:kept]
	return added
}

// insert works from the end, so that each entry moves once.
func (s *Sorted) insert(added []netip.Prefix, changes map[netip.Prefix]Entry) {
	end := len(s.first)
	s.first, s.rest = s.first[:end+len(added)], s.rest[:end+len(added)]
	for before, p := range slices.Backward(added) {
		n, _ := s.first[:end].Search(p)
		s.move(n+before+1, n, end)
		s.put(n+before, p, changes[p])
		end = n
	}
}
