package verifier

import (
	"cmp"
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"time"

	"github.com/routeproof/routeproof/bpf"
	"github.com/routeproof/routeproof/internal/bgp/rib"
	"github.com/routeproof/routeproof/internal/bgp/routing"
	"github.com/routeproof/routeproof/internal/ops/status"
	"github.com/routeproof/routeproof/internal/probe/pace"
	"github.com/routeproof/routeproof/internal/probe/protocol"
	"github.com/routeproof/routeproof/internal/probe/verdict"
	"github.com/routeproof/routeproof/verifier/internal/wallet"
)

// A routeKey is what the prefixes of one route have in common.
type routeKey struct {
	scope  status.Scope
	anchor netip.Prefix // unset for a segment
	plan   string
	why    string // why there is nothing to verify, if so
	carriage
}

// A route is some prefixes that share statistics, a queue of probes and a verdict.
type route struct {
	routeKey
	members
	id      bpf.RouteID
	name    string
	retired bool
	verdict verdict.Route
	hops    []*hop
	usable  []int // the indexes of the hops that have secrets

	wanted, rate float64 // probes a second for each prover: as configured, and within the budget
	fill         int     // how many tickets to keep queued
	traffic      bool
	cover        bool
	pacer        pace.Pacer
	counters     bpf.RouteCounters
	last         status.Route

	trials     trials
	learnedMTU int // as last logged
	learnedAt  time.Duration
}

// label names a route in the log.
func (r *route) label() string {
	if r.anchor.IsValid() || len(r.examples) == 0 {
		return r.anchor.String()
	}
	return status.PrefixList(r.examples[0], r.count)
}

// A hop ties one prover of one route to its secrets.
type hop struct {
	*verdict.Hop
	route  *route
	prover *proverAS
	supply *supply
	stock  wallet.Stock
}

// A planned path is a plan, and its keys.
type planned struct {
	routing.Plan
	key, segmentKey string
}

// maxPlans bounds the cache of plans. Updates for one path come close together.
const maxPlans = 4096

func (e *engine) plan(paths []rib.Path) *planned {
	if p := e.plans[paths[0]]; p != nil && len(paths) == 1 {
		return p
	}
	f := &e.cfg.file
	p := &planned{Plan: routing.Planner{
		Origin: uint32(f.ASN), PresenceOnly: f.PresenceOnly, HasProver: func(asn uint32) bool { return e.cfg.portals[asn] != nil },
	}.Plan(paths)}
	if len(p.Stops) > 0 {
		p.segmentKey = p.Segment().Key()
	}
	if len(paths) == 1 {
		if len(e.plans) == maxPlans {
			clear(e.plans)
		}
		e.plans[paths[0]] = p
	}
	return p
}

// routeFor returns the route that a prefix belongs in, or nil.
func (e *engine) routeFor(c routing.Choice) *route {
	p := &planned{}
	if len(c.Paths) > 0 {
		p = e.plan(c.Paths)
	}
	carried := e.cfg.carriageFor(c.Prefix)
	named := c.Pin == routing.Watched && c.Anchor == c.Prefix
	if carried.carrier == protocol.CarrierNone && len(p.Stops) > 0 {
		if c.Pin != routing.Watched {
			return e.open(routeKey{scope: status.Segment, why: noCarrier, carriage: carried}, routing.Plan{})
		}
		p, c.Why, named = &planned{Plan: routing.Plan{Path: p.Path}}, noCarrier, true
	}
	// A prefix that the operator named is listed even if it cannot be verified.
	if c.Anchor.IsValid() && (len(p.Stops) > 0 || named) {
		if p.key == "" {
			p.key = p.Key()
		}
		key := routeKey{status.Busy, c.Anchor, p.key, c.Why, carried}
		if c.Static {
			key.scope = status.Static
		} else if c.Pin == routing.Watched {
			key.scope = status.Watched
		}
		if r := e.open(key, p.Plan); r != nil {
			return r
		}
	}
	if len(p.Stops) == 0 {
		return nil
	}
	return e.open(routeKey{scope: status.Segment, plan: p.segmentKey, carriage: carried}, p.Segment())
}

var errNoRoom = errors.New("there are more distinct paths to provers than can be verified at once, so some prefixes are not; set presence_only, or filter the feed")

// open returns the route of a key, making it if there is room.
func (e *engine) open(key routeKey, plan routing.Plan) *route {
	if r := e.byKey[key]; r != nil {
		return r
	}
	spare := 0
	if key.scope == status.Segment {
		spare = len(e.routes) / 16 // for prefixes that the operator named, when their paths change
	}
	// A probe that was under way when its route retired must not land in the next one.
	if e.free.Len() <= spare || e.free.At(0).since > e.now-2*protocol.ProbeTimeout {
		e.crowded.Report(errNoRoom)
		e.turnedAway = true
		return nil
	}
	name := fmt.Appendf(nil, "%s %s %s", key.scope, key.anchor, key.plan)
	if key.carrier != protocol.CarrierID {
		name = fmt.Appendf(name, " %s %d %t", key.carrier, key.mtu, key.clamp)
	}
	sum := sha256.Sum256(name)
	r := &route{routeKey: key, id: e.free.Pop().id, name: hex.EncodeToString(sum[:6]), verdict: verdict.Route{Origin: uint32(e.cfg.file.ASN), Path: plan.Path}}
	r.counters = e.stamper.RouteCounters(r.id)
	e.stamper.ForgetMTU(r.id)
	e.setPlan(r)
	for _, stop := range plan.Stops {
		p := e.provers[stop.ASN]
		h := &hop{Hop: verdict.NewHop(stop.ASN, stop.Predecessor, e.testFor(r), e.timing()), route: r, prover: p, supply: p.supplyFor(stop.Predecessor, e.wallet)}
		if h.SetSampling(p.sampled); stop.AnyPredecessor {
			h.Predecessor = 0
		}
		p.hops[h], r.hops, r.verdict.Hops = true, append(r.hops, h), append(r.verdict.Hops, h.Hop)
	}
	r.wanted = e.cfg.rateFor(key)
	e.routes[r.id], e.byKey[key], e.live = r, r, append(e.live, r)
	return r
}

func (c *Config) rateFor(key routeKey) float64 {
	if key.scope == status.Static {
		return cmp.Or(c.staticRates[key.anchor], c.file.ProbeRate)
	}
	return c.file.ProbeRate
}

func (e *engine) timing() verdict.Timing {
	return verdict.Timing{Hold: e.cfg.file.Verdict.Hold.Duration, Idle: e.cfg.file.Verdict.IdleAfter.Duration}
}

type freeID struct {
	id    bpf.RouteID
	since time.Duration
}

// retireEmpty removes the routes that no prefix is in any more.
func (e *engine) retireEmpty() {
	e.live = slices.DeleteFunc(e.live, func(r *route) bool {
		if r.count > 0 {
			return false
		}
		for _, h := range r.hops {
			delete(h.prover.hops, h)
		}
		e.stamper.SetProbability(r.id, 0)
		e.stamper.Flush(r.id)
		delete(e.byKey, r.routeKey)
		e.routes[r.id], r.retired = nil, true
		e.free.Push(freeID{r.id, e.now})
		return true
	})
	if e.turnedAway && e.free.Len() > len(e.routes)/4 && e.free.At(e.free.Len()-1).since < e.now-2*protocol.ProbeTimeout {
		e.turnedAway = false
		e.table.TouchAll()
	}
}

// Regroup is that of routing.Grouper.
func (e *engine) Regroup(c routing.Choice, old routing.Group) routing.Group {
	from, to := e.routes[old], e.routeFor(c)
	if from != to && from != nil {
		e.leave(from, c)
	}
	if to == nil {
		return 0
	}
	if from != to {
		to.join(c.Prefix)
	}
	return routing.Group(to.id)
}

// Paint is that of routing.Grouper. Traffic is stamped only where a prover will see it.
func (e *engine) Paint(prefix netip.Prefix, g routing.Group) {
	if r := e.routes[g]; r == nil || len(r.hops) == 0 {
		g = 0
	}
	// Probes that this leaves on the wrong route are voided when they settle.
	if e.stamper.Assign(prefix, bpf.RouteID(g)) != nil {
		e.crowded.Report(errors.New("too many prefixes are longer than /24 in IPv4, or than /48 in IPv6, so some are not verified; filter them from the feed"))
	}
}
