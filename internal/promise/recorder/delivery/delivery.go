// Package delivery holds the routes that a neighbour has signed against those that BGP delivered.
package delivery

import (
	"iter"
	"maps"
	"net/netip"
	"slices"
	"time"

	"github.com/routeproof/routeproof/internal/promise/recorder/routelog"
	"github.com/routeproof/routeproof/internal/promise/route"
)

const (
	// step is how many prefixes are compared in one go.
	step = 1 << 14
	// maxQueued bounds the prefixes that wait. Past it, all are compared.
	maxQueued = 1 << 21
)

// BGP is what the routers have from their neighbours, as a mirror.Mirror tells it.
type BGP interface {
	Imports(neighbour uint32, p netip.Prefix) iter.Seq2[route.Route, bool]
	Imported(neighbour uint32) iter.Seq[netip.Prefix]
	Unfiltered(neighbour uint32) bool
}

// A Mismatch is a time in which BGP did not deliver a prefix as it was signed. It is
// kept for a window after its end, while the router may still be acting on it.
type Mismatch struct {
	Began time.Time
	Ended time.Time
	// changed is when either route last did. One that flaps may never be seen to match.
	changed time.Time
}

// A Comparison is that of one neighbour's routes. It is not safe for concurrent use.
type Comparison struct {
	own, neighbour uint32
	signed         *routelog.Table
	bgp            BGP

	// queue holds prefixes whose import or signed route may have changed.
	queue []netip.Prefix
	// all has every route compared, once both tables are whole.
	all, whole bool
	mismatches map[netip.Prefix]Mismatch
}

// New returns a comparison that has everything still to do.
func New(own, neighbour uint32, signed *routelog.Table, bgp BGP) *Comparison {
	return &Comparison{own: own, neighbour: neighbour, signed: signed, bgp: bgp, all: true, mismatches: map[netip.Prefix]Mismatch{}}
}

// Changed has a prefix compared again, or with the zero prefix, all of them.
func (c *Comparison) Changed(p netip.Prefix) {
	if c.all = c.all || !p.IsValid(); c.all {
		return
	} else if c.queue = append(c.queue, p); len(c.queue) > maxQueued {
		c.queue, c.all = nil, true
	}
}

// SetWhole says whether both tables are whole. Nothing is compared while they are not.
func (c *Comparison) SetWhole(whole bool) {
	if c.whole = whole; !whole {
		c.queue, c.all = nil, true
	}
}

// Whole returns what SetWhole was last told.
func (c *Comparison) Whole() bool { return c.whole }

// Behind reports whether more waits than one Step does.
func (c *Comparison) Behind() bool { return c.all || len(c.queue) > step }

// Step compares some prefixes, and reports whether more are waiting. Mismatches are kept
// for a window, and sameTags says whether two routes' communities count as equal.
func (c *Comparison) Step(now time.Time, window time.Duration, sameTags func(a, b route.Route) bool) (more bool) {
	if c.all && c.whole {
		all := slices.AppendSeq(make([]netip.Prefix, 0, 2*c.signed.Len()), c.signed.Prefixes)
		all = slices.AppendSeq(slices.AppendSeq(all, c.bgp.Imported(c.neighbour)), maps.Keys(c.mismatches))
		slices.SortFunc(all, route.Compare)
		c.queue, c.all = slices.Compact(all), false
	}
	n := min(len(c.queue), step)
	for _, prefix := range c.queue[:n] {
		m, known := c.mismatches[prefix]
		switch delivered := c.delivered(prefix, sameTags); {
		case !delivered && (!known || !m.Ended.IsZero()):
			c.mismatches[prefix] = Mismatch{Began: now, changed: now}
		case !delivered:
			c.mismatches[prefix] = Mismatch{Began: m.Began, changed: now}
		case known && m.Ended.IsZero():
			c.mismatches[prefix] = Mismatch{m.Began, now, now}
		}
	}
	if c.queue = c.queue[n:]; len(c.queue) > 0 {
		return true
	}
	horizon := now.Add(-window)
	maps.DeleteFunc(c.mismatches, func(_ netip.Prefix, m Mismatch) bool { return !m.Ended.IsZero() && m.Ended.Before(horizon) })
	if c.queue = nil; len(c.mismatches) == 0 {
		c.mismatches = map[netip.Prefix]Mismatch{} // a map never shrinks
	}
	return false
}

// delivered reports whether BGP agrees with the signed route. After an import policy, a
// route may be missing and its communities changed.
func (c *Comparison) delivered(prefix netip.Prefix, sameTags func(a, b route.Route) bool) bool {
	signed, offered := c.signed.Get(prefix).Route, false
	if !signed.IsInput(c.neighbour, c.own) {
		signed = route.Null
	}
	for imported, unfiltered := range c.bgp.Imports(c.neighbour, prefix) {
		if offered = true; imported == signed || route.SamePath(imported, signed) && (!unfiltered || sameTags(imported, signed)) {
			return true
		}
	}
	return !offered && (signed == route.Null || !c.bgp.Unfiltered(c.neighbour))
}

// Mismatches returns all that are kept. The caller must not change or keep them.
func (c *Comparison) Mismatches() map[netip.Prefix]Mismatch { return c.mismatches }

// Lasting is the mismatches that convergence does not explain, and the routes of the first.
type Lasting struct {
	Count             int
	First             netip.Prefix
	Signed, Delivered route.Route
}

// Lasting finds those in which neither route has changed for a window.
func (c *Comparison) Lasting(now time.Time, window time.Duration) (l Lasting) {
	for prefix, m := range c.mismatches {
		if m.Ended.IsZero() && now.Sub(m.changed) > window {
			if l.Count++; route.Compare(prefix, l.First) < 0 {
				l.First = prefix
			}
		}
	}
	for imported := range c.bgp.Imports(c.neighbour, l.First) {
		l.Delivered = imported
	}
	l.Signed = c.signed.Get(l.First).Route
	return l
}
