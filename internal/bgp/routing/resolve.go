package routing

import (
	"math"
	"net/netip"
	"time"
)

// unresolved is the time of change of an entry that has never had a group.
const unresolved = time.Duration(math.MinInt64)

// A Grouper puts prefixes in groups.
type Grouper interface {
	// Regroup returns the group for a choice. The prefix leaves the old one, if that differs.
	Regroup(c Choice, old Group) Group
	// Paint is told each address range's group, less specific ranges first.
	Paint(prefix netip.Prefix, g Group)
}

// Backlog is how many prefixes wait for Resolve.
func (t *Table) Backlog() int { return t.dirty.Len() + len(t.moved) }

// Resolve regroups up to limit of the prefixes that changes have touched.
func (t *Table) Resolve(limit int, now time.Duration, g Grouper) {
	for ; limit > 0; limit-- {
		if t.reviewMoved(); t.dirty.Len() == 0 {
			return
		}
		prefix := t.dirty.Pop().long()
		en, _ := t.entries.Get(prefix)
		if en.own {
			t.checkNextHops(prefix)
		}
		painted, spreads := en.group, en.spreads
		if en.changed == unresolved {
			painted, en.changed = t.parentGroup(prefix), 0
		}

		choice := Choice{Prefix: prefix, Gone: len(en.offers) == 0 && en.pins == 0}
		if !choice.Gone {
			choice = t.choose(prefix)
		}
		group := g.Regroup(choice, en.group)
		// A static path does not converge, as BGP does.
		if group != en.group && (!choice.Static || choice.learnt) {
			en.changed = now
		}
		if en.group, en.dirty, en.spreads, en.own = group, false, false, false; choice.Gone {
			t.entries.Delete(prefix)
			group = t.parentGroup(prefix)
		}

		if group != painted {
			g.Paint(prefix, group)
		} else if !spreads {
			continue
		}
		for inner, other := range t.entries.Subnets(prefix) {
			if inner == prefix {
				continue
			}
			if group != painted && other.changed != unresolved {
				g.Paint(inner, other.group)
			}
			// Subnets reaches every depth, so these need not pass the change on in turn.
			if spreads && !other.dirty {
				other.dirty = true
				t.dirty.Push(shorten(inner))
			}
		}
	}
}

// parentGroup is the group of the nearest resolved prefix around this one.
func (t *Table) parentGroup(prefix netip.Prefix) Group {
	for outer, en := range t.entries.Supernets(prefix) {
		if outer != prefix && en.changed != unresolved {
			return en.group
		}
	}
	return 0
}
