package engine

import (
	"cmp"
	"crypto/sha256"
	"encoding/hex"
	"fmt"
	"math"
	"net/netip"
	"slices"
	"time"

	"github.com/routeproof/routeproof/bpf"
	"github.com/routeproof/routeproof/internal/bgp/routing"
	"github.com/routeproof/routeproof/internal/ops/status"
	"github.com/routeproof/routeproof/internal/probe/protocol"
	"github.com/routeproof/routeproof/internal/probe/trial"
	"github.com/routeproof/routeproof/internal/probe/verdict"
)

// A routeKey is what the prefixes of one route have in common.
type routeKey struct {
	scope  status.Scope
	anchor netip.Prefix // unset for a segment
	plan   string
	why    string // why there is nothing to verify, if so
	Carriage
}

// name is the route's ID in the status, and in stored alerts.
func (k routeKey) name() string {
	text := fmt.Appendf(nil, "%s %s %s", k.scope, k.anchor, k.plan)
	if k.Carrier != protocol.CarrierID {
		text = fmt.Appendf(text, " %s %d %t", k.Carrier, k.MTU, k.ClampMSS)
	}
	sum := sha256.Sum256(text)
	return hex.EncodeToString(sum[:6])
}

// named reports a route that the operator asked for.
func (k routeKey) named() bool { return k.scope == status.Static || k.scope == status.Watched }

// A route is some prefixes that share statistics, a queue of probes and a verdict.
type route struct {
	routeKey
	members
	pacing
	id      bpf.RouteID
	retired bool
	hops    []*hop
	runs    bool              // the stamp program has been told to make them
	covered bool              // its probes ride on cover traffic
	via     routing.Neighbour // that its last probe left for

	// sides are the other routes that its probes leave on. Tickets are drawn for targets,
	// which are its own hops and theirs, or for those of them that have secrets: usable.
	sides           []side
	targets, usable []*hop
	revocations     int
	// visitors counts the members that are planned on another route.
	visitors int
	// host is the route whose probes last left on this one, at visited.
	host    *route
	visited time.Duration

	trial      trial.State
	learnedMTU int // as last logged
	learnedAt  time.Duration

	verdict verdict.Route
	last    status.Route
}

// label names a route in the log.
func (r *route) label() string {
	if r.anchor.IsValid() || len(r.examples) == 0 {
		return r.anchor.String()
	}
	return status.PrefixList(r.examples[0], r.count)
}

func (r *route) troubled() bool {
	return slices.ContainsFunc(r.hops, func(h *hop) bool { return h.Troubled() })
}

// paused reports a route whose users' packets are left alone for now.
func (r *route) paused() bool { return r.hazardous() && !r.trial.Safe() }

// stampPlan says how the stamp program should carry the route's tags.
func (r *route) stampPlan() bpf.Plan {
	return bpf.Plan{Whole: r.Carrier == protocol.CarrierOption, Paused: r.paused(), Runs: r.runs, MTU: r.MTU, ClampMSS: r.ClampMSS}
}

// mayRun reports whether every prover that its probes are drawn for can follow runs.
func (r *route) mayRun(s *Settings) bool {
	return s.Runs && r.Carrier != protocol.CarrierOption && len(r.targets) > 0 && !slices.ContainsFunc(r.targets, func(h *hop) bool { return !h.prover.runs })
}

// retune takes up new settings, and keeps the evidence.
func (r *route) retune(s *Settings) {
	if r.wanted = s.ProbeRate; r.scope == status.Static {
		r.wanted = cmp.Or(s.staticRates[r.anchor], s.ProbeRate)
	}
	for _, h := range r.hops {
		h.Retune(s.testFor(r.Carriage), h.prover.sampled, s.runTest, s.timing())
	}
	r.trial.RetryNow() // the operator may have mended the path
}

// remove takes a prefix out. Packets can change path before BGP says so, and
// what the prefix lost meanwhile must not count against those that stay.
func (r *route) remove(prefix netip.Prefix, now time.Duration) {
	if firstMiss, missed := r.leave(prefix); missed && r.troubled() {
		r.forgetMisses(math.MaxInt64)
		r.excuse(firstMiss, now, voidRouteChange)
	}
}

func (r *route) excuse(since, now time.Duration, cause string) {
	for _, h := range r.hops {
		h.excuse(since, now, cause)
	}
}
