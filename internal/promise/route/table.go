package route

import (
	"fmt"
	"iter"
	"net/netip"
	"slices"
)

// An Entry is the route to one prefix.
type Entry struct {
	Prefix netip.Prefix
	Route  Route
}

// A Table holds masked prefixes, each once, in the order of netip.Prefix.Compare,
// which is also the order of the tree. It holds no Null.
type Table []Entry

// TableOf sorts a map.
func TableOf(routes map[netip.Prefix]Route) Table {
	t := make(Table, 0, len(routes))
	for p, r := range routes {
		if r != Null {
			t = append(t, Entry{p, r})
		}
	}
	slices.SortFunc(t, func(a, b Entry) int { return a.Prefix.Compare(b.Prefix) })
	return t
}

// Validate reports a table that breaks the rules of its type.
func (t Table) Validate() error {
	for i, e := range t {
		if !e.Prefix.IsValid() || e.Prefix != e.Prefix.Masked() || e.Route == Null || len(e.Route) > MaxSize ||
			i > 0 && Compare(t[i-1].Prefix, e.Prefix) >= 0 {
			return fmt.Errorf("the table's entry for %s is out of order, repeated, empty or too large", e.Prefix)
		}
	}
	return nil
}

// Compare orders masked prefixes as netip.Prefix.Compare does, but faster, and
// puts the zero Prefix last.
func Compare(a, b netip.Prefix) int {
	if a.Bits() < 0 || b.Bits() < 0 {
		return min(b.Bits(), 0) - min(a.Bits(), 0)
	}
	if c := a.Addr().Compare(b.Addr()); c != 0 {
		return c
	}
	return a.Bits() - b.Bits()
}

// Search returns where the first entry for p is, or would be.
func (t Table) Search(p netip.Prefix) (int, bool) {
	return slices.BinarySearchFunc(t, p, func(e Entry, p netip.Prefix) int { return Compare(e.Prefix, p) })
}

// Get returns the route to exactly p, or Null.
func (t Table) Get(p netip.Prefix) Route {
	if i, ok := t.Search(p); ok {
		return t[i].Route
	}
	return Null
}

// Within returns the entries in a range.
func (t Table) Within(r Range) Table {
	from, _ := t.Search(r.From)
	to, _ := t.Search(r.To)
	return t[from:max(from, to)]
}

// A Range is the prefixes from From up to but without To, in a Table's order.
// The zero To is the end of all prefixes.
type Range struct{ From, To netip.Prefix }

// All is every IPv4 and IPv6 prefix.
func All() Range { return Range{From: netip.PrefixFrom(netip.IPv4Unspecified(), 0)} }

// Only is one prefix.
func Only(p netip.Prefix) Range {
	if p.IsSingleIP() {
		return Subtree(p)
	}
	return Range{p, netip.PrefixFrom(p.Addr(), p.Bits()+1)}
}

// Subtree is a prefix and all that are more specific.
func Subtree(p netip.Prefix) Range {
	address := p.Addr().AsSlice()
	for i := p.Bits() - 1; i >= 0; i-- {
		mask := byte(0x80) >> (i % 8)
		if address[i/8] ^= mask; address[i/8]&mask != 0 {
			next, _ := netip.AddrFromSlice(address) // it came from an address
			return Range{p, netip.PrefixFrom(next, i+1)}
		}
	}
	if p.Addr().Is4() {
		return Range{p, netip.PrefixFrom(netip.IPv6Unspecified(), 0)}
	}
	return Range{From: p}
}

// Contains reports whether p is in the range.
func (r Range) Contains(p netip.Prefix) bool { return Compare(r.From, p) <= 0 && Compare(p, r.To) < 0 }

func (r Range) String() string {
	switch {
	case r == All():
		return "the whole table"
	case r == Only(r.From):
		return r.From.String()
	case r == Subtree(r.From):
		return r.From.String() + " and its more specific prefixes"
	case !r.To.IsValid():
		return fmt.Sprintf("the prefixes from %s on", r.From)
	}
	return fmt.Sprintf("the prefixes from %s up to %s", r.From, r.To)
}

// Patched returns the table with other routes, or none, for some prefixes, which must be in
// order. It is a copy unless there are no changes.
func (t Table) Patched(changes ...Entry) Table {
	if len(changes) == 0 {
		return t
	}
	out := make(Table, 0, len(t)+min(len(changes), 1024))
	for _, e := range changes {
		n, found := t.Search(e.Prefix)
		if out, t = append(out, t[:n]...), t[n:]; found {
			t = t[1:]
		}
		if e.Route != Null {
			out = append(out, e)
		}
	}
	return append(out, t...)
}

// Unrouted returns a table in which each of some sorted prefixes has Null.
func Unrouted(prefixes []netip.Prefix) (t Table) {
	for _, p := range prefixes {
		t = append(t, Entry{Prefix: p})
	}
	return t
}

// Family is 0 for IPv4 and 1 for IPv6.
func Family(p netip.Prefix) int {
	if p.Addr().Is4() {
		return 0
	}
	return 1
}

// Merged yields each prefix of some tables, in order, with each table's route.
// The slice is reused. It consumes the list of tables.
func Merged(tables ...Table) iter.Seq2[netip.Prefix, []Route] {
	return func(yield func(netip.Prefix, []Route) bool) {
		for routes := make([]Route, len(tables)); ; {
			var next netip.Prefix
			for _, t := range tables {
				if len(t) > 0 && t[0].Prefix != next && Compare(t[0].Prefix, next) < 0 {
					next = t[0].Prefix
				}
			}
			for i, t := range tables {
				if routes[i] = Null; len(t) > 0 && t[0].Prefix == next {
					routes[i], tables[i] = t[0].Route, t[1:]
				}
			}
			if !next.IsValid() || !yield(next, routes) {
				return
			}
		}
	}
}
