package routelog

import (
	"net/netip"
	"slices"
	"time"

	"github.com/routeproof/routeproof/internal/promise/route"
)

// Entry is the route that stands in one direction for a prefix. The zero value is none.
type Entry struct {
	// Route is as BGP carries it, and Source as its sender had it.
	Route, Source route.Route
	// Since is the time of its record in the log, in Unix milliseconds.
	Since int64
}

// Same reports whether two differ only in Since.
func (h Entry) Same(other Entry) bool { return h.Route == other.Route && h.Source == other.Source }

// A change is the end of a route, or of having none.
type change struct {
	at     int64
	prefix netip.Prefix
	before Entry
}

// A Table is the routes that stand in one direction, and those that lately stood.
type Table struct {
	sorted *Sorted
	// frozen and fresh are changes that sorted lacks. A TableSnapshot is merging the first.
	frozen, fresh map[netip.Prefix]Entry
	history       []change
	// Count is the number of routes, for IPv4 and IPv6.
	Count [2]int
}

func newTable(outgoing bool) Table {
	return Table{sorted: &Sorted{outgoing: outgoing}, fresh: map[netip.Prefix]Entry{}}
}

// Len is the number of routes.
func (t *Table) Len() int { return t.Count[0] + t.Count[1] }

// Get returns the route to exactly p.
func (t *Table) Get(p netip.Prefix) Entry {
	if h, ok := t.fresh[p]; ok {
		return h
	} else if h, ok := t.frozen[p]; ok {
		return h
	}
	return t.sorted.Get(p)
}

// Prefixes yields every prefix that has a route. It may repeat some, and add some that have none.
func (t *Table) Prefixes(yield func(netip.Prefix) bool) {
	for _, e := range t.sorted.first {
		if !yield(e.Prefix) {
			return
		}
	}
	for _, changes := range []map[netip.Prefix]Entry{t.frozen, t.fresh} {
		for p := range changes {
			if !yield(p) {
				return
			}
		}
	}
}

func (t *Table) set(p netip.Prefix, h Entry, at int64, remember bool) {
	before := t.Get(p)
	if before.Route != route.Null {
		t.Count[route.Family(p)]--
	}
	if h.Route != route.Null {
		t.Count[route.Family(p)]++
	} else if before.Route == route.Null {
		return
	}
	if t.fresh[p] = h; remember && !before.Same(h) {
		t.history = append(t.history, change{at, p, before})
	}
}

func (t *Table) since(from time.Time) []change {
	i, _ := slices.BinarySearchFunc(t.history, from.UnixMilli(), func(c change, ms int64) int { return int(min(max(c.at-ms, -1), 1)) })
	return t.history[i:]
}

// Forget drops the history before a time.
func (t *Table) Forget(before time.Time) {
	if kept := t.since(before); len(kept) <= len(t.history)/2 {
		t.history = slices.Clone(kept)
	}
}

// Covering returns the signed route that a prefix's packets follow.
func (t *Table) Covering(prefix netip.Prefix) (netip.Prefix, Entry) {
	for bits := prefix.Bits(); bits >= 0; bits-- {
		wider := netip.PrefixFrom(prefix.Addr(), bits).Masked()
		if h := t.Get(wider); h.Route != route.Null {
			return wider, h
		}
	}
	return prefix, Entry{}
}

// AppendRoutes appends the Route of each entry.
func AppendRoutes(routes []route.Route, others []Entry) []route.Route {
	for _, h := range others {
		routes = append(routes, h.Route)
	}
	return routes
}

// AppendSources appends the Source of each entry.
func AppendSources(routes []route.Route, others []Entry) []route.Route {
	for _, h := range others {
		routes = append(routes, h.Source)
	}
	return routes
}
