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

// The kernel is a feed of its own. Others count up from FirstFeed.
const (
	KernelFeed FeedID = iota
	FirstFeed
)

// A Batch is some changes from one feed.
type Batch struct {
	Feed FeedID
	// Begin starts a new listing of the feed's routes, before Events. Sweep, after
	// them, removes the routes that are not in it. Both together remove all.
	Begin, Sweep bool
	// Events are for any feed but the KernelFeed. One without a next hop can be
	// tied to a neighbour only through the kernel's route.
	Events []rib.Event

	// The rest is for the KernelFeed, and is applied in this order.
	Links      []Link
	Objects    []NextHopObject
	Routes     []KernelRoute
	Neighbours []NeighbourEntry
	// Only narrows Sweep to the routes that name a next hop on this link.
	Only string
}

// An offer is one route for a prefix.
type offer struct {
	route   uint32 // its number in the routeSet, or the hopSets
	pathID  uint32
	source  uint16
	listing uint16
}

type source struct {
	feed    FeedID
	peer    rib.Peer
	speaker rib.Speaker
}

// A Pin gives a prefix statistics of its own.
type Pin uint8

// The pins, weakest first.
const (
	Busy    Pin = 1 << iota // for the prefix alone
	Watched                 // for all inside it too
	Exempt                  // leaves all inside it alone
	hasStatic
)

// A Group is the caller's name for prefixes that share statistics. Zero is none.
type Group uint16

type entry struct {
	offers  []offer
	changed time.Duration
	group   Group
	pins    Pin
	dirty   bool // it waits for Resolve
	spreads bool // and so will those inside it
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
	feeds   map[FeedID]*feedState
	sources []source
	numbers map[source]uint16
	total   int

	hops       hopSets
	links      links
	neighbours neighbourTable
	recursive  bart.Table[[]Neighbour] // what hopsTo first said of each address
	moved      map[netip.Addr]bool     // those for which that no longer holds
	static     map[netip.Prefix][]Static
	levels     []level // kept for its memory
}

// New returns an empty table.
func New() *Table {
	return &Table{
		feeds: map[FeedID]*feedState{}, sources: []source{kernelSource: {feed: KernelFeed}}, numbers: map[source]uint16{},
		moved:      map[netip.Addr]bool{},
		routes:     routeSet{numbers: map[string]uint32{}},
		hops:       hopSets{numbers: map[string]uint32{}, sets: map[uint32]*hopSet{}, objects: map[uint32][]Neighbour{}},
		links:      links{shared: map[string]bool{}},
		neighbours: neighbourTable{hosts: map[netip.Addr]*resident{}, addresses: map[Exit][]netip.Addr{}},
	}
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
		f.listing, f.refused = f.listing+1, f.refused && b.Only != ""
	}
	if b.Feed == KernelFeed {
		t.applyKernel(f, &b)
	}
	for i := range b.Events {
		switch e := &b.Events[i]; {
		case e.Kind == rib.PeerDown:
			t.removeAll(f, func(o offer) bool {
				s := t.sources[o.source]
				return s.feed == b.Feed && s.peer.Address == e.Peer.Address && s.speaker == e.Speaker && (s.peer.View == rib.Chosen) == (e.Peer.View == rib.Chosen)
			})
		case e.Prefix.IsValid() && !e.Prefix.Addr().Is4In6():
			t.change(b.Feed, f, e)
		}
	}
	unlisted := func(o offer) bool { return t.sources[o.source].feed == b.Feed && o.listing != f.listing }
	if b.Sweep && b.Only != "" {
		t.sweepLink(f, b.Only, unlisted)
	} else if b.Sweep {
		t.removeAll(f, unlisted)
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
	number, ok := t.number(source{feed, e.Peer, e.Speaker})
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
			t.removeOffer(f, e.Prefix, en, i)
		}
		return
	}
	o := offer{t.routes.hold(route{e.NextHop, e.OnLink, e.Path}), e.PathID, number, f.listing}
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
		for i := len(en.offers) - 1; i >= 0; i-- {
			if gone(en.offers[i]) {
				t.removeOffer(f, prefix, en, i)
			}
		}
	}
}

func (t *Table) removeOffer(f *feedState, prefix netip.Prefix, en *entry, i int) {
	if o := en.offers[i]; o.source == kernelSource {
		delete(t.hops.sets[o.route].index, routeKey{shorten(prefix), o.pathID})
		t.hops.release(o.route)
	} else {
		t.routes.release(o.route)
	}
	en.offers = slices.Delete(en.offers, i, i+1)
	t.count(f, -1)
	t.touch(prefix)
}

// review marks a prefix for Resolve, which then marks those inside it.
func (t *Table) review(prefix netip.Prefix) *entry {
	en, _ := t.entries.Get(prefix)
	if !en.dirty {
		t.dirty.Push(shorten(prefix))
	}
	en.dirty, en.spreads = true, true
	return en
}

// touch is review for a change of the prefix's own routes, which Lookup then gives away.
func (t *Table) touch(prefix netip.Prefix) { t.review(prefix).own = true }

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
