package verifier

import (
	"context"
	"log/slog"
	"maps"
	"math"
	"net/netip"
	"slices"
	"time"

	"github.com/routeproof/routeproof/bpf"
	"github.com/routeproof/routeproof/internal/ops/status"
)

const (
	// historyLength is ten minutes of samples.
	historyLength = 120
	// A route at rest is judged only in every so many rounds.
	restRounds = 10
	// With more routes than this, so is the status published.
	manyRoutes = 256
)

// A snapshot is a status that is no longer changed.
type snapshot struct {
	status.Status
	at      time.Time
	cfg     *Config
	packets bpf.StampCounters
	provers map[uint32]proverReport
	named   []netip.Prefix // for each route, the static or watched prefix that it is in
}

type proverReport struct {
	totals
	secrets int
}

// judge brings pacing and verdicts up to date, and publishes the status.
func (e *engine) judge() error {
	var delay time.Duration
	for _, p := range e.provers {
		e.hear(p)
		delay = max(delay, p.terms.ReplyDelay())
		for _, s := range p.supplies() {
			e.stocks[s] = s.Stock(time.Time{})
		}
	}
	e.deadline = e.cfg.file.Verdict.ReplyTimeout.Duration + delay
	e.retireEmpty()
	e.shareBudget()
	for _, r := range e.live {
		e.restock(r)
		e.pace(r)
	}
	e.tryCarriers()
	e.sendCover()

	now := time.Now()
	for i, r := range e.live {
		if len(e.live) <= manyRoutes || r.last.State == "" || r.troubled() || (e.rounds+i)%restRounds == 0 {
			e.judgeRoute(r, now)
		}
	}
	if e.now-e.reviewed >= reviewEvery {
		e.reviewed = e.now
		e.pickBusiest()
		e.forgetOld()
		for _, r := range e.live {
			r.sample(now)
		}
	}
	e.judged = e.now
	if e.rounds++; len(e.live) > manyRoutes && e.rounds%(restRounds/2) != 1 {
		return nil
	}
	return e.publish(now)
}

func (e *engine) judgeRoute(r *route, now time.Time) {
	for _, h := range r.hops {
		h.SetIdle(e.idleAfter(r))
	}
	v := r.verdict.Judge(e.now, r.traffic || r.cover)
	v.ID, v.Scope, v.Since, v.History = r.name, r.scope, r.last.Since, r.last.History
	v.Prefixes, v.Examples, v.Coverage = r.count, r.examples, math.Round(1000*r.pacer.Coverage())/1000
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
	if r.why != "" {
		v.Reason = r.why
	}
	if v.CoverTraffic = r.cover; r.cover && v.State == status.OK {
		v.Reason += " (to cover traffic, which finds faults but not an adversary)"
	}
	for i, h := range r.hops {
		v.Provers[i].Secrets = uint64(h.stock.Installed)
	}
	if v.State != r.last.State {
		v.Since = now
		e.logVerdict(r, v)
	}
	r.last = v
}

// logVerdict logs a change of state. Alerts are logged apart, one for each cause.
func (e *engine) logVerdict(r *route, v status.Route) {
	level := slog.LevelInfo
	if !r.named() || v.State == status.Warming || r.last.State == "" && len(r.hops) > 0 {
		level = slog.LevelDebug
	}
	e.log.Log(context.Background(), level, "verdict", "prefix", status.PrefixList(v.Prefix, v.Prefixes), "state", string(v.State), "reason", v.Reason)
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

func (e *engine) publish(now time.Time) error {
	counters, err := e.stamper.Counters()
	if err != nil {
		return err
	}
	if err := e.hideTiming(counters.Stamped, now); err != nil {
		return err
	}
	if counters.LostEvents > 0 {
		e.voided[voidRing] = counters.LostEvents
	}
	s := &snapshot{at: now, cfg: e.cfg, packets: counters, provers: map[uint32]proverReport{}, Status: status.Status{
		Version: 1, ASN: uint32(e.cfg.file.ASN), Started: e.started, Alpha: e.alpha,
		Stamped: counters.Stamped, FakeReplies: e.fakes, Voided: maps.Clone(e.voided),
		Interfaces: *e.attacher.report.Load(), Prefixes: e.table.Len(), Backlog: e.table.Backlog(), Feeds: e.feeds.report(e.table), Routes: make([]status.Route, len(e.live)),
	}}
	for i, r := range e.live {
		if s.named = append(s.named, netip.Prefix{}); r.named() {
			s.named[i] = r.anchor
		}
		if s.Routes[i] = r.last; len(r.hops) > 0 {
			s.VerifiedPrefixes += r.count
		}
	}
	for asn := range e.cfg.portals {
		report := proverReport{totals: e.provers[asn].totals}
		for _, supply := range e.provers[asn].supplies() {
			report.secrets += e.stocks[supply].Installed
		}
		s.provers[asn] = report
	}
	s.Portals = e.portalReports(now)
	e.published.Store(s)
	return nil
}
