package engine

import (
	"cmp"
	"slices"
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
	untried   = "some of its traffic takes this path, but its carrier is tried only on the one that the kernel's route plans"
)

// A grouper decides which route each prefix belongs in.
type grouper struct {
	*routes
	plans map[planKey]*planned // for one set of settings
	now   time.Duration        // that of the call to resolve
}

type planKey struct {
	path      rib.Path
	firstOnly bool
}

// A planned path is a plan, and its keys.
type planned struct {
	routing.Plan
	key, segmentKey string
}

func (g *grouper) resolve(limit int, now time.Duration) {
	g.now = now
	g.table.Resolve(limit, now, g)
}

// Regroup is that of routing.Grouper. A prefix is planned on its first leg that has a prover.
func (g *grouper) Regroup(c routing.Choice, old routing.Group) routing.Group {
	from, to := g.byID[old], (*route)(nil)
	if !c.Gone {
		first := slices.IndexFunc(c.Legs, func(leg routing.Leg) bool { return len(g.plan(leg).Stops) > 0 })
		to = g.routeFor(c, g.plan(c.Legs[max(0, first)]), c.Pin == routing.Watched && c.Anchor == c.Prefix, g.now)
	}
	if from != to {
		g.move(c, from, to, g.now)
	}
	if to == nil {
		return 0
	}
	return routing.Group(to.id)
}

// routeVia returns the route for the one leg that a probe was seen to take, or nil.
// It is listed also where the neighbour's path is not known.
func (g *grouper) routeVia(c routing.Choice, home *route, now time.Duration) *route {
	p := g.plan(c.Legs[0])
	if home.hazardous() && len(p.Stops) > 0 && home.plan != p.segmentKey && home.plan != p.fullKey() {
		p = &planned{Plan: routing.Plan{Path: p.Path, Why: untried}}
	}
	r := g.routeFor(c, p, c.Pin == routing.Watched, now)
	if r == nil && p.Why != "" {
		r = g.open(routeKey{scope: status.Segment, why: p.Why, Carriage: home.Carriage}, routing.Plan{}, now)
	}
	if r != nil {
		r.via = c.Legs[0].Via
	}
	return r
}

// routeFor returns the route of a prefix on a plan, or nil. A named prefix gets one even if it cannot be verified.
func (g *grouper) routeFor(c routing.Choice, p *planned, named bool, now time.Duration) *route {
	carried := g.settings.carriageFor(c.Prefix)
	if carried.Carrier == protocol.CarrierNone && len(p.Stops) > 0 {
		if c.Pin != routing.Watched {
			return g.open(routeKey{scope: status.Segment, why: noCarrier, Carriage: carried}, routing.Plan{}, now)
		}
		p, named = &planned{Plan: routing.Plan{Path: p.Path, Why: noCarrier}}, true
	}
	if c.Anchor.IsValid() && (len(p.Stops) > 0 || named) {
		key := routeKey{status.Busy, c.Anchor, p.fullKey(), p.Why, carried}
		if c.Static {
			key.scope = status.Static
		} else if c.Pin == routing.Watched {
			key.scope = status.Watched
		}
		if r := g.open(key, p.Plan, now); r != nil {
			return r
		}
	}
	if len(p.Stops) == 0 {
		return nil
	}
	return g.open(routeKey{scope: status.Segment, plan: p.segmentKey, Carriage: carried}, p.Segment(), now)
}

func (p *planned) fullKey() string {
	if p.key == "" {
		p.key = p.Key()
	}
	return p.key
}

func (g *grouper) plan(leg routing.Leg) *planned {
	var cached planKey
	if len(leg.Paths) == 1 {
		cached = planKey{leg.Paths[0], leg.FirstOnly}
	}
	if p := g.plans[cached]; p != nil {
		return p
	}
	p := &planned{Plan: routing.Planner{Origin: uint32(g.settings.ASN), PresenceOnly: g.settings.PresenceOnly, HasProver: g.provers.has}.Plan(leg)}
	if p.Why = cmp.Or(p.Why, leg.Why); len(p.Stops) > 0 {
		p.segmentKey = p.Segment().Key()
	}
	if cached.path != "" {
		if len(g.plans) == maxPlans {
			clear(g.plans)
		}
		g.plans[cached] = p
	}
	return p
}
