package engine

import (
	"cmp"
	"context"
	"fmt"
	"log/slog"
	"math"
	"net/netip"
	"slices"
	"strings"
	"time"

	"github.com/routeproof/routeproof/internal/bgp/routing"
	"github.com/routeproof/routeproof/internal/ops/status"
)

// historyLength is ten minutes of samples.
const historyLength = 120

// judge brings a route's verdict up to date.
func (r *route) judge(now time.Duration, wall time.Time, s *Settings, log *slog.Logger) {
	// A route that only another's probes leave on has that one's traffic.
	feeder := r
	if !r.traffic && !r.covered && r.host != nil && now-r.visited < s.visitLength() {
		feeder = r.host
	}
	rate := max(feeder.rate, MinProbeRate)
	if feeder.covered {
		rate = s.CoverRate
	}
	for _, h := range r.hops {
		h.SetWaits(s.idleAt(rate), h.prover.deadline)
	}
	v := r.verdict.Judge(now, feeder.traffic || feeder.covered)
	v.ID, v.Scope, v.Since, v.History = r.last.ID, r.scope, r.last.Since, r.last.History
	v.Prefixes, v.Examples, v.Coverage = r.count, r.examples, math.Round(1000*feeder.pacer.Coverage()*feeder.leaving())/1000
	v.Runs = feeder.runs
	if r.describeCarrier(&v); v.State.Alerting() {
		v.Examples = r.worst()
	}
	if v.Prefix = r.anchor; len(v.Examples) > 0 && (!r.anchor.IsValid() || r.count == 1) {
		v.Prefix = v.Examples[0]
	}
	if v.Examples == nil {
		v.Examples = []netip.Prefix{}
	}
	if v.ASPath == nil {
		v.ASPath = []uint32{}
	}
	if r.via != (routing.Neighbour{}) {
		v.NextHop = r.via.String()
	}
	if strings.HasSuffix(v.Reason, voidUnseen) || strings.HasSuffix(v.Reason, voidElsewhere) {
		v.Advice = "This router drops the traffic, or sends it another way. Check its firewall and its rules, and that uplinks names just the interfaces that the traffic leaves by."
	}
	if r.why != "" {
		v.Reason = r.why
	}
	if v.CoverTraffic = feeder.covered; feeder.covered && v.State == status.OK {
		v.Reason += " (to cover traffic, which finds faults but not an adversary)"
	}
	for i, h := range r.hops {
		v.Provers[i].Secrets, v.Provers[i].Runs = uint64(h.stock.Installed), h.prover.runs
	}
	if v.State != r.last.State {
		v.Since = wall
		r.logVerdict(log, v)
	}
	r.last = v
}

// describeCarrier adds the carrier to a verdict, and holds back blame that a trial may yet put on us.
func (r *route) describeCarrier(v *status.Route) {
	v.Carrier, v.PathMTU = string(r.Carrier), cmp.Or(r.learnedMTU, r.MTU)
	if r.learnedMTU != 0 && v.Warning == "" {
		v.Warning = fmt.Sprintf("the path reports an MTU of %d, so longer packets go unverified; if that is true, set path_mtu to it", r.learnedMTU)
	}
	missing := v.State.Alerting() && !slices.Contains([]status.Fault{status.WrongPredecessor, status.WrongRoute, status.WrongLength, status.WrongPacket, status.Doomed}, v.Fault)
	switch {
	case !r.hazardous() || len(r.hops) == 0:
	case r.paused() && r.trial.Obstacle() != "":
		v.State, v.Reason, v.Coverage = status.Unverified, r.trial.Obstacle(), 0
	case r.paused() && v.State != status.Unverified && (r.traffic || r.named()):
		v.State, v.Reason = status.Warming, fmt.Sprintf("trying the carrier %s on cover traffic first", r.Carrier)
	case missing && r.trial.Doubtful():
		v.State, v.Reason = status.Warming, fmt.Sprintf("replies are missing; trying on cover traffic whether the carrier %s is the cause", r.Carrier)
		v.Fault, v.Prover, v.Advice, v.Confined, v.Suspects, v.Affected = "", 0, "", "", []uint32{}, nil
	}
}

// logVerdict logs a change of state. Alerts are logged apart, one for each cause.
func (r *route) logVerdict(log *slog.Logger, v status.Route) {
	level := slog.LevelInfo
	if !r.named() || v.State == status.Warming || r.last.State == "" && len(r.hops) > 0 {
		level = slog.LevelDebug
	}
	log.Log(context.Background(), level, "verdict", "prefix", status.PrefixList(v.Prefix, v.Prefixes), "state", string(v.State), "reason", v.Reason)
}

// sample adds to the history. Published slices are never written to again.
func (r *route) sample(now time.Time) {
	s := status.Sample{Time: now, Rates: make([]float32, len(r.last.Provers))}
	for i, p := range r.last.Provers {
		if s.Rates[i] = float32(p.ResponseRate); p.RecentProbes == 0 || p.State == status.Idle || p.State == status.Unverified {
			s.Rates[i] = -1
		}
	}
	if history := r.last.History; len(history) > 0 || slices.ContainsFunc(s.Rates, func(rate float32) bool { return rate >= 0 }) {
		history = append(history, s)
		r.last.History = history[max(0, len(history)-historyLength):]
	}
}
