package client

import (
	"net/netip"
	"slices"
	"strings"
	"time"

	"github.com/routeproof/routeproof/internal/exchange/circuit"
	"github.com/routeproof/routeproof/internal/exchange/policy"
	"github.com/routeproof/routeproof/internal/exchange/route"
)

// An announcer is another member. It outlasts sessions, though its slot may change.
type announcer struct {
	name     string
	id       uint32
	prefixes map[netip.Prefix]struct{}
	// heard counts its routes in this session, whether or not we could open them.
	heard, stale int
}

// A candidate is a route that we could open, and found sound.
type candidate struct {
	from  *announcer
	route *route.Route
	// staleSince is when its session ended, by the table's clock, or zero.
	staleSince time.Duration
}

// An entry is the candidates for one prefix, in order of name and so of slot.
type entry struct {
	candidates []candidate
	chosen     *announcer
	group      *group // nil until this session has named the prefix
}

type table struct {
	entries       map[netip.Prefix]*entry
	announcers    map[string]*announcer
	usable, stale int
	lastID        uint32
	started       time.Time
	// oldestStale is no later than any candidate's staleSince.
	oldestStale time.Duration
}

func newTable() table {
	return table{entries: map[netip.Prefix]*entry{}, announcers: map[string]*announcer{}, started: time.Now().Add(-time.Second)}
}

func (e *entry) find(from *announcer) (int, bool) {
	return slices.BinarySearchFunc(e.candidates, from.name, func(x candidate, name string) int { return strings.Compare(x.from.name, name) })
}

func (e *entry) hasStale() bool {
	return slices.ContainsFunc(e.candidates, isStale)
}

func (t *table) count(x candidate, n int) {
	t.usable += n
	if x.staleSince != 0 {
		t.stale += n
		x.from.stale += n
	}
}

func (c *Client) put(g *group, x candidate) {
	p := g.prefix
	e := c.entries[p]
	if e == nil {
		e = new(entry)
		c.entries[p] = e
	}
	e.group = g
	if i, ok := e.find(x.from); ok {
		c.count(e.candidates[i], -1)
		e.candidates[i] = x
	} else {
		e.candidates, x.from.prefixes[p] = slices.Insert(e.candidates, i, x), struct{}{}
	}
	c.count(x, 1)
	c.reconsider(p, e)
}

// drop removes an announcer's route to a prefix, if there is one and doomed says so.
func (c *Client) drop(p netip.Prefix, from *announcer, doomed func(candidate) bool) {
	e := c.entries[p]
	if e == nil {
		return
	}
	if i, ok := e.find(from); ok && doomed(e.candidates[i]) {
		c.count(e.candidates[i], -1)
		delete(from.prefixes, p)
		if e.candidates = slices.Delete(e.candidates, i, i+1); len(e.candidates) == 0 {
			delete(c.entries, p)
		}
		c.reconsider(p, e)
	}
}

func (c *Client) dropAll(from *announcer, doomed func(candidate) bool) {
	for p := range from.prefixes {
		c.drop(p, from, doomed)
	}
}

func always(candidate) bool    { return true }
func isStale(x candidate) bool { return x.staleSince != 0 }

// reconsider follows a change to a prefix. While the servers are being asked, or
// know only some of its routes, the chosen route stays if it may; if it is gone, the best by rank stands in at once.
func (c *Client) reconsider(p netip.Prefix, e *entry) {
	c.markChanged(p)
	asking := e.group != nil && c.askable(e.group) && !e.hasStale()
	if asking && e.group.answered {
		e.chosen = e.group.answer
		return
	}
	routes := make([]*route.Route, len(e.candidates))
	for i, x := range e.candidates {
		routes[i] = x.route
	}
	ranks, keep := c.settings.Policy.Ranks(p, routes), asking
	if e.chosen != nil {
		i, ok := e.find(e.chosen)
		keep = ok && ranks[i] > 0 &&
			(asking || c.settings.SelectBest && e.hasStale() && (ranks[i] == circuit.MaxRank || c.settings.Policy.Rank.Order == policy.PortFirst))
	}
	if !keep {
		e.chosen = nil
		if best := slices.Index(ranks, circuit.MaxRank); best >= 0 {
			e.chosen = e.candidates[best].from
		}
	}
}

func (c *Client) markChanged(p netip.Prefix) {
	if c.changed != nil {
		c.changed.push(p)
	}
}

func (c *Client) reconsiderAll() {
	for p, e := range c.entries {
		c.reconsider(p, e)
	}
}

// makeStale follows the end of a session.
func (c *Client) makeStale() {
	now := time.Since(c.started)
	for _, e := range c.entries {
		e.group = nil
		for i := range e.candidates {
			if x := &e.candidates[i]; x.staleSince == 0 {
				x.staleSince = now
				x.from.stale++
				c.stale++
			}
		}
	}
	c.reconsiderAll()
}

// expire drops the routes that have been stale for too long.
func (c *Client) expire() {
	c.mu.Lock()
	defer c.mu.Unlock()
	now, before := time.Since(c.started), c.usable
	if c.stale == 0 || now-c.oldestStale < c.settings.StaleTime {
		return
	}
	c.oldestStale = now
	for _, from := range c.announcers {
		c.dropAll(from, func(x candidate) bool {
			expired := isStale(x) && now-x.staleSince >= c.settings.StaleTime
			if isStale(x) && !expired {
				c.oldestStale = min(c.oldestStale, x.staleSince)
			}
			return expired
		})
	}
	if c.usable < before {
		c.log.Warn("withdrew routes that were not refreshed within stale_time", "routes", before-c.usable)
	}
}
