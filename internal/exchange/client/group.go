package client

import (
	"net/netip"
	"slices"

	"github.com/routeproof/routeproof/internal/exchange/circuit"
	"github.com/routeproof/routeproof/internal/exchange/route"
	"github.com/routeproof/routeproof/internal/exchange/wire"
)

// A group is the routes under one tag in this session, withheld or not. Whether
// we ask the servers about it depends on its slots alone, which they know.
type group struct {
	slots []uint16
	// prefix is valid once we have opened one of the routes.
	prefix netip.Prefix
	// serial changes whenever an answer that is on its way would be out of date.
	serial   uint64
	answered bool
	answer   *announcer
}

func (c *Client) askable(g *group) bool {
	return c.settings.SelectBest && len(g.slots) > 1 && len(g.slots) <= circuit.MaxCandidates
}

// touch makes a group's answer void, and asks again.
func (c *Client) touch(s *session, tag wire.Tag, g *group) {
	s.serial++
	if g.serial, g.answered = s.serial, false; c.askable(g) {
		s.unasked.push(tag)
	}
}

// An opened route has its prefix. It is zero for one that was withheld or refused.
type opened struct {
	prefix netip.Prefix
	route  *route.Route
}

// hear records that a member has, or no longer has, a route under a tag.
func (c *Client) hear(s *session, tag wire.Tag, slot int, has bool, o opened) {
	g, from := s.groups[tag], s.announcers[slot]
	if g == nil {
		g = new(group)
		s.groups[tag] = g
	}
	before := len(g.slots)
	if i, had := slices.BinarySearch(g.slots, uint16(slot)); has && !had {
		g.slots = slices.Insert(g.slots, i, uint16(slot))
	} else if had && !has {
		g.slots = slices.Delete(g.slots, i, i+1)
	}
	from.heard += len(g.slots) - before
	if s.heard += len(g.slots) - before; len(g.slots) == 0 {
		delete(s.groups, tag)
	}
	c.touch(s, tag, g)
	if o.route != nil {
		g.prefix = o.prefix
		c.put(g, candidate{from: from, route: o.route})
		return
	}
	c.drop(g.prefix, from, always)
	if e := c.entries[g.prefix]; e != nil {
		c.reconsider(g.prefix, e)
	}
}

// forget follows a member's leaving.
func (c *Client) forget(s *session, slot int) {
	from := s.announcers[slot]
	for tag, g := range s.groups {
		if from.heard == 0 {
			break
		} else if slices.Contains(g.slots, uint16(slot)) {
			c.hear(s, tag, slot, false, opened{})
		}
	}
	c.dropAll(from, always)
}

// ranks grades a group's routes, in order of slot.
func (c *Client) ranks(s *session, g *group) []byte {
	routes := make([]*route.Route, len(g.slots))
	if e := c.entries[g.prefix]; e != nil {
		for i, slot := range g.slots {
			if at, ok := e.find(s.announcers[slot]); ok && !isStale(e.candidates[at]) {
				routes[i] = e.candidates[at].route
			}
		}
	}
	return c.settings.Policy.Ranks(g.prefix, routes)
}
