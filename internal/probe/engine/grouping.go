package engine

import (
	"time"

	"github.com/routeproof/routeproof/internal/bgp/rib"
	"github.com/routeproof/routeproof/internal/bgp/routing"
	"github.com/routeproof/routeproof/internal/ops/status"
	"github.com/routeproof/routeproof/internal/probe/protocol"
)

const (
	// maxPlans bounds the cache of plans. Updates for one path come close together.
	maxPlans = 4096
	// noCarrier is the reason of an IPv6 route that nobody has turned on.
	noCarrier = "IPv6 has no ID field, and no other carrier is on for it; set carrier = \"flow-label\" or \"option\" once you know what they can break"
)

// A grouper decides which route each prefix belongs in. It serves one set of settings.
type grouper struct {
	*routes
	plans map[rib.Path]*planned
	now   time.Duration // that of the call to resolve
}

// A planned path is a plan, and its keys.
type planned struct {
	routing.Plan
	key, segmentKey string
}

func newGrouper(rs *routes) *grouper { return &grouper{routes: rs, plans: map[rib.Path]*planned{}} }

func (g *grouper) resolve(limit int, now time.Duration) {
	g.now = now
	g.table.Resolve(limit, now, g)
}

// Regroup is that of routing.Grouper.
func (g *grouper) Regroup(c routing.Choice, old routing.Group) routing.Group {
	from, to := g.byID[old], g.routeFor(c)
	if from != to {
		g.move(c, from, to, g.now)
	}
	if to == nil {
		return 0
	}
	return routing.Group(to.id)
}

// routeFor returns the route that a prefix belongs in, or nil.
func (g *grouper) routeFor(c routing.Choice) *route {
	p := &planned{}
	var leg routing.Leg
	if !c.Gone {
		leg = c.Legs[0]
	}
	if len(leg.Paths) > 0 {
		p = g.plan(leg)
	}
	carried := g.settings.carriageFor(c.Prefix)
	named := c.Pin == routing.Watched && c.Anchor == c.Prefix
	if carried.Carrier == protocol.CarrierNone && len(p.Stops) > 0 {
		if c.Pin != routing.Watched {
			return g.open(routeKey{scope: status.Segment, why: noCarrier, Carriage: carried}, routing.Plan{}, g.now)
		}
		p, leg.Why, named = &planned{Plan: routing.Plan{Path: p.Path}}, noCarrier, true
	}
	// A prefix that the operator named is listed even if it cannot be verified.
	if c.Anchor.IsValid() && (len(p.Stops) > 0 || named) {
		if p.key == "" {
			p.key = p.Key()
		}
		key := routeKey{status.Busy, c.Anchor, p.key, leg.Why, carried}
		if c.Static {
			key.scope = status.Static
		} else if c.Pin == routing.Watched {
			key.scope = status.Watched
		}
		if r := g.open(key, p.Plan, g.now); r != nil {
			return r
		}
	}
	if len(p.Stops) == 0 {
		return nil
	}
	return g.open(routeKey{scope: status.Segment, plan: p.segmentKey, Carriage: carried}, p.Segment(), g.now)
}

func (g *grouper) plan(leg routing.Leg) *planned {
	paths := leg.Paths
	if p := g.plans[paths[0]]; p != nil && len(paths) == 1 && !leg.FirstOnly {
		return p
	}
	p := &planned{Plan: routing.Planner{Origin: uint32(g.settings.ASN), PresenceOnly: g.settings.PresenceOnly, HasProver: g.provers.has}.Plan(leg)}
	if len(p.Stops) > 0 {
		p.segmentKey = p.Segment().Key()
	}
	if len(paths) == 1 && !leg.FirstOnly {
		if len(g.plans) == maxPlans {
			clear(g.plans)
		}
		g.plans[paths[0]] = p
	}
	return p
}
