// Package routing works out which AS path each destination's traffic should
// take, from BGP feeds, static routes and the kernel's next hops, and how to
// verify it.
package routing

import (
	"net/netip"
	"slices"
	"time"

	"github.com/gaissmai/bart"

	"github.com/routeproof/routeproof/internal/bgp/rib"
	"github.com/routeproof/routeproof/internal/sys/fifo"
)

// MaxRoutes is the limit on the routes of all feeds together.
const MaxRoutes = 12_000_000

// A FeedID names a source of routes.
type FeedID uint32

// The two built-in feeds. Others count up from FirstFeed.
const (
	// KernelFeed announces a route for each next hop. Its path ID is the metric, its
	// peer's address the gateway, and that is unset for a route without one.
	KernelFeed FeedID = iota
	StaticFeed
	FirstFeed
)

// Clear is a kind of event for the KernelFeed: it withdraws every next hop of a
// prefix and metric, but those that the events right after it announce again.
const Clear rib.Kind = 0xff

// A Batch is some changes from one feed.
type Batch struct {
	Feed FeedID
	// Begin starts a new listing of the feed's routes, before Events. Sweep, after
	// them, removes the routes that are not in it. Both together remove all.
	Begin, Sweep bool
	// An event without a next hop is for whichever one the kernel uses.
	Events []rib.Event
}

// An offer is one route for a prefix.
type offer struct {
	route   uint32 // its number in the routeSet
	pathID  uint32
	source  uint16
	listing uint16
}

type source struct {
	feed FeedID
	peer rib.Peer
}

// A Pin gives a prefix statistics of its own.
type Pin uint8

// The pins, weakest first.
const (
	Busy    Pin = 1 << iota // for the prefix alone
	Watched                 // for all inside it too
)

// A Group is the caller's name for prefixes that share statistics. Zero is none.
type Group uint16

type entry struct {
	offers  []offer
	changed time.Duration
	group   Group
	pins    Pin
	dirty   bool // it waits for Resolve
	own     bool // for a change of its own, not one around it
}

type feedState struct {
	listing uint16
	routes  int
	refused bool
}

// A Table is not safe for concurrent use.
type Table struct {
	entries bart.Table[*entry]
	dirty   fifo.Queue[shortPrefix]
	routes  routeSet
	twins   twins
	feeds   map[FeedID]*feedState
	sources []source
	numbers map[source]uint16
	total   int
}

// New returns an empty table.
func New() *Table {
	return &Table{feeds: map[FeedID]*feedState{}, numbers: map[source]uint16{}, twins: twins{}, routes: routeSet{numbers: map[string]uint32{}}}
}

// Len is the number of prefixes.
func (t *Table) Len() int { return t.entries.Size() }

// Routes counts a feed's routes, and says whether a limit turned some away.
func (t *Table) Routes(feed FeedID) (n int, refused bool) {
	if f := t.feeds[feed]; f != nil {
		return f.routes, f.refused
	}
	return 0, false
}

// Apply takes a batch. Its effects show once Resolve has caught up.
func (t *Table) Apply(b Batch) {
	f := t.feeds[b.Feed]
	if f == nil {
		f = new(feedState)
		t.feeds[b.Feed] = f
	}
	if b.Begin {
		f.listing, f.refused = f.listing+1, false
	}
	paired := false
	for i := range b.Events {
		switch e := &b.Events[i]; {
		case e.Kind == rib.PeerDown:
			t.removeAll(f, func(o offer) bool {
				s := t.sources[o.source]
				return s.feed == b.Feed && s.peer.Address == e.Peer.Address && (s.peer.View == rib.Chosen) == (e.Peer.View == rib.Chosen)
			})
		case e.Kind == Clear:
			t.clear(f, e, b.Events[i+1:])
		case e.Kind == Twin:
			paired = t.twins.learn(e.Peer.Address, e.NextHop) || paired
		case e.Prefix.IsValid() && !e.Prefix.Addr().Is4In6():
			t.change(b.Feed, f, e)
		}
	}
	if paired {
		t.TouchAll()
	}
	if b.Sweep {
		t.removeAll(f, func(o offer) bool { return t.sources[o.source].feed == b.Feed && o.listing != f.listing })
	}
}

func (t *Table) clear(f *feedState, e *rib.Event, rest []rib.Event) {
	if end := slices.IndexFunc(rest, func(next rib.Event) bool { return next.Kind == Clear }); end >= 0 {
		rest = rest[:end]
	}
	if en := t.find(e.Prefix, false); en != nil {
		t.remove(f, e.Prefix, en, func(o offer) bool {
			s := t.sources[o.source]
			return s.feed == KernelFeed && o.pathID == e.PathID && !slices.ContainsFunc(rest, func(next rib.Event) bool {
				return next.Kind == rib.Announce && next.Prefix == e.Prefix && next.Peer == s.peer
			})
		})
	}
}

// number returns the small name of a source, or false if there are too many.
func (t *Table) number(s source) (uint16, bool) {
	n, ok := t.numbers[s]
	if !ok && len(t.sources) < 1<<16 {
		n, ok = uint16(len(t.sources)), true
		t.numbers[s], t.sources = n, append(t.sources, s)
	}
	return n, ok
}

func (t *Table) change(feed FeedID, f *feedState, e *rib.Event) {
	number, ok := t.number(source{feed, e.Peer})
	if !ok || e.Kind == rib.Announce && t.total >= MaxRoutes {
		f.refused = true
		return
	}
	en, i := t.find(e.Prefix, e.Kind == rib.Announce), -1
	if en != nil {
		i = slices.IndexFunc(en.offers, func(o offer) bool { return o.source == number && o.pathID == e.PathID })
	}
	if e.Kind == rib.Withdraw {
		if i >= 0 {
			t.count(f, -1)
			t.routes.release(en.offers[i].route)
			en.offers = slices.Delete(en.offers, i, i+1)
			t.touch(e.Prefix)
		}
		return
	}
	o := offer{t.routes.hold(route{e.NextHop, e.Path}), e.PathID, number, f.listing}
	if i < 0 {
		t.count(f, 1)
		en.offers = append(en.offers, o)
		t.touch(e.Prefix)
		return
	}
	if en.offers[i].route != o.route {
		t.touch(e.Prefix)
	}
	t.routes.release(en.offers[i].route)
	en.offers[i] = o
}

func (t *Table) count(f *feedState, n int) { f.routes, t.total = f.routes+n, t.total+n }

func (t *Table) find(prefix netip.Prefix, create bool) *entry {
	en, ok := t.entries.Get(prefix)
	if !ok && create {
		// Its addresses stay with the covering prefix's group until it is resolved.
		en = &entry{changed: unresolved}
		t.entries.Insert(prefix, en)
	}
	return en
}

func (t *Table) removeAll(f *feedState, gone func(offer) bool) {
	if f.routes == 0 {
		return
	}
	for prefix, en := range t.entries.All() {
		t.remove(f, prefix, en, gone)
	}
}

func (t *Table) remove(f *feedState, prefix netip.Prefix, en *entry, gone func(offer) bool) {
	before := len(en.offers)
	en.offers = slices.DeleteFunc(en.offers, func(o offer) bool {
		if !gone(o) {
			return false
		}
		t.routes.release(o.route)
		return true
	})
	if len(en.offers) < before {
		t.count(f, len(en.offers)-before)
		t.touch(prefix)
	}
}

// touch marks a prefix for Resolve, which then marks those inside it.
func (t *Table) touch(prefix netip.Prefix) {
	en, _ := t.entries.Get(prefix)
	if !en.dirty {
		t.dirty.Push(shorten(prefix))
	}
	en.dirty, en.own = true, true
}

// TouchAll makes Resolve look at every prefix again.
func (t *Table) TouchAll() {
	for prefix := range t.entries.AllSorted() {
		t.touch(prefix)
	}
}

// SetPin sets or clears a pin.
func (t *Table) SetPin(prefix netip.Prefix, pin Pin, on bool) {
	if en := t.find(prefix, on); en != nil && (en.pins&pin != 0) != on {
		en.pins ^= pin
		t.touch(prefix)
	}
}

// Lookup returns the most specific prefix that holds addr, its group, and when
// that last changed. While a change waits for Resolve, the group is zero.
func (t *Table) Lookup(addr netip.Addr) (prefix netip.Prefix, group Group, changed time.Duration) {
	prefix, en, ok := t.entries.LookupPrefixLPM(netip.PrefixFrom(addr, addr.BitLen()))
	if !ok || en.own {
		return prefix, 0, 0
	}
	return prefix, en.group, en.changed
}
