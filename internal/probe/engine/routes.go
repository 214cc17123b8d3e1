package engine

import (
	"errors"
	"net/netip"
	"slices"
	"time"

	"github.com/gaissmai/bart"

	"github.com/routeproof/routeproof/bpf"
	"github.com/routeproof/routeproof/internal/bgp/routing"
	"github.com/routeproof/routeproof/internal/ops/logonce"
	"github.com/routeproof/routeproof/internal/ops/status"
	"github.com/routeproof/routeproof/internal/probe/protocol"
	"github.com/routeproof/routeproof/internal/probe/verdict"
	"github.com/routeproof/routeproof/internal/sys/fifo"
)

// maxDeparted bounds the withdrawn prefixes that are remembered.
const maxDeparted = 10_000

var (
	errNoRoom  = errors.New("there are more distinct paths to provers than can be verified at once, so some prefixes are not; set presence_only, or filter the feed")
	errTooLong = errors.New("too many prefixes are longer than /24 in IPv4, or than /48 in IPv6, so some are not verified; filter them from the feed")
)

// routes knows which prefix is on which route, and keeps the stamp program's copy of that in step.
type routes struct {
	settings *Settings
	stamper  Stamper
	provers  *provers
	table    *routing.Table

	live       []*route // oldest first
	byID       []*route
	byKey      map[routeKey]*route
	free       fifo.Queue[freeID]
	turnedAway bool
	crowded    logonce.Problem
	departed   bart.Table[time.Duration]
	visits     map[netip.Prefix][]visit
	past       pastAccounts
}

type freeID struct {
	id    bpf.RouteID
	since time.Duration
}

func newRoutes(s *Settings, ps *provers, env Env, now time.Duration) *routes {
	rs := &routes{
		settings: s, stamper: env.Stamper, provers: ps, table: env.Table,
		byID: make([]*route, env.Routes+1), byKey: map[routeKey]*route{}, visits: map[netip.Prefix][]visit{}, past: pastAccounts{}, crowded: logonce.Problem{Log: env.Log},
	}
	for id := range env.Routes {
		rs.free.Push(freeID{bpf.RouteID(id + 1), now - time.Hour})
	}
	return rs
}

// open returns the route of a key, making it if there is room.
func (rs *routes) open(key routeKey, plan routing.Plan, now time.Duration) *route {
	if r := rs.byKey[key]; r != nil {
		return r
	}
	spare := 0
	if key.scope == status.Segment {
		spare = len(rs.byID) / 16 // for prefixes that the operator named, when their paths change
	}
	// A probe that was under way when its route retired must not land in the next one.
	if rs.free.Len() <= spare || rs.free.At(0).since > now-2*protocol.ProbeTimeout {
		rs.crowded.Report(errNoRoom)
		rs.turnedAway = true
		return nil
	}
	s := rs.settings
	r := &route{routeKey: key, id: rs.free.Pop().id, verdict: verdict.Route{Origin: uint32(s.ASN), Path: plan.Path}, last: status.Route{ID: key.name()}}
	r.counters = rs.stamper.RouteCounters(r.id)
	rs.stamper.ForgetMTU(r.id)
	rs.stamper.SetPlan(r.id, r.stampPlan())
	for _, stop := range plan.Stops {
		h := rs.provers.configured[stop.ASN].newHop(stop, s.testFor(key.Carriage), s.timing())
		if h.opened = now; key.Carrier == protocol.CarrierOption {
			h.Packets = 1
		}
		r.hops, r.verdict.Hops = append(r.hops, h), append(r.verdict.Hops, h.Hop)
	}
	r.retune(s)
	rs.byID[r.id], rs.byKey[key], rs.live = r, r, append(rs.live, r)
	return r
}

// move takes a prefix from one route to another. Either may be nil.
func (rs *routes) move(c routing.Choice, from, to *route, now time.Duration) {
	rs.endVisits(c.Prefix, now, func(visit) bool { return true })
	if from != nil {
		if from.remove(c.Prefix, now); c.Gone && rs.departed.Size() < maxDeparted {
			rs.departed.Insert(c.Prefix, now)
		}
	}
	if to != nil {
		if to.count == 0 && to.last.State == "" {
			rs.past.handOn(to, from)
		}
		to.join(c.Prefix)
	}
}

// Paint is that of routing.Grouper. Traffic is stamped only where a prover will see it.
func (rs *routes) Paint(prefix netip.Prefix, g routing.Group) {
	if r := rs.byID[g]; r == nil || len(r.hops) == 0 {
		g = 0
	}
	// Probes that this leaves on the wrong route are voided when they settle.
	if rs.stamper.Assign(prefix, bpf.RouteID(g)) != nil {
		rs.crowded.Report(errTooLong)
	}
}

// to returns the route that an address is on, or nil.
func (rs *routes) to(addr netip.Addr) *route {
	_, group, _ := rs.table.Lookup(addr)
	return rs.byID[group]
}

// steady returns a probe's prefix, and whether that has kept its route since
// well before the probe was sent.
func (rs *routes) steady(r *route, destination netip.Addr, sent time.Duration) (netip.Prefix, bool) {
	prefix, group, changed := rs.table.Lookup(destination)
	if withdrawn, ok := rs.departed.Lookup(destination); ok {
		changed = max(changed, withdrawn)
	}
	return prefix, !r.retired && group == routing.Group(r.id) && (changed == 0 || sent > changed+rs.settings.Verdict.Convergence.Duration)
}

// retireEmpty removes the routes that no prefix is in any more.
func (rs *routes) retireEmpty(now time.Duration) {
	rs.live = slices.DeleteFunc(rs.live, func(r *route) bool {
		if r.count > 0 {
			return false
		}
		for _, h := range r.hops {
			h.retire()
		}
		rs.past.keep(r, now)
		rs.stamper.SetProbability(r.id, 0)
		rs.stamper.Flush(r.id)
		delete(rs.byKey, r.routeKey)
		rs.byID[r.id], r.retired = nil, true
		rs.free.Push(freeID{r.id, now})
		return true
	})
	if rs.turnedAway && rs.free.Len() > len(rs.byID)/4 && rs.free.At(rs.free.Len()-1).since < now-2*protocol.ProbeTimeout {
		rs.turnedAway = false
		rs.table.TouchAll()
	}
}

// forgetOld drops what can no longer void or excuse a probe, now that those sent before settled are over.
func (rs *routes) forgetOld(settled time.Duration) {
	rs.past.forget(settled)
	var old []netip.Prefix
	for prefix, at := range rs.departed.All() {
		if at < settled-rs.settings.Verdict.Convergence.Duration {
			old = append(old, prefix)
		}
	}
	for _, prefix := range old {
		rs.departed.Delete(prefix)
	}
	for prefix := range rs.visits {
		rs.endVisits(prefix, 0, func(v visit) bool { return v.seen < settled-rs.settings.visitLength() })
	}
	for _, r := range rs.live {
		if !r.troubled() {
			r.forgetMisses(settled - reviewEvery)
		}
	}
}
