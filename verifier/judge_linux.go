package verifier

import (
	"maps"
	"math"
	"slices"
	"time"

	"github.com/routeproof/routeproof/internal/status"
	"github.com/routeproof/routeproof/verifier/internal/wallet"
)

// A snapshot is a status that is no longer changed.
type snapshot struct {
	status.Status
	at time.Time
}

// judge brings pacing and verdicts up to date, and publishes the status.
func (e *engine) judge() error {
	var delay time.Duration
	stocks := map[*supply]wallet.Stock{}
	for _, p := range e.peers {
		e.hear(p)
		delay = max(delay, p.terms.ReplyDelay())
		for _, s := range p.supplies {
			stocks[s] = s.Stock(time.Time{})
		}
	}
	e.deadline = e.cfg.file.Verdict.ReplyTimeout.Duration + delay

	counters, err := e.stamper.Counters()
	if err != nil {
		return err
	}
	if counters.LostEvents > 0 {
		e.voided[voidRing] = counters.LostEvents
	}
	s := &snapshot{at: time.Now(), Status: status.Status{
		Version: 1, ASN: uint32(e.cfg.file.ASN), Started: e.started, Alpha: e.alpha,
		Stamped: counters.Stamped, FakeReplies: e.fakes, Voided: maps.Clone(e.voided),
		Routes: make([]status.Route, len(e.routes)),
	}}
	for i, r := range e.routes {
		e.restock(r, stocks)
		e.pace(r)
		s.Routes[i] = e.judgeRoute(r, s.at)
	}
	e.judged = e.now
	e.published.Store(s)
	return nil
}

func (e *engine) judgeRoute(r *route, now time.Time) status.Route {
	v := r.verdict.Judge(e.now, r.pacer.Traffic(r.idle))
	v.Prefix, v.Coverage, v.Since = r.prefix, math.Round(1000*r.pacer.Coverage())/1000, r.last.Since
	for i, h := range r.hops {
		v.Provers[i].Secrets = uint64(h.stock.Installed)
	}
	if v.State != r.last.State {
		v.Since = now
	}
	if v.State != r.last.State || v.Fault != r.last.Fault || !slices.Equal(v.Suspects, r.last.Suspects) {
		e.announce(r.last, v)
	}
	r.last = v
	return v
}

// announce logs a change of verdict.
func (e *engine) announce(before, after status.Route) {
	log := e.log.With("prefix", after.Prefix.String(), "as_path", status.ASList(after.ASPath, " "), "state", string(after.State))
	switch {
	case after.State.Alerting():
		if after.Affected != nil {
			log = log.With("suspects", status.ASList(after.Suspects, " "), "affected", after.Affected.String())
		}
		log.Error("alert", "fault", string(after.Fault), "reason", after.Reason, "next", after.Advice)
	case before.State.Alerting():
		log.Info("recovered", "lasted", after.Since.Sub(before.Since).Round(time.Second).String(), "reason", after.Reason)
	case after.State == status.Unverified && before.State != "":
		log.Warn("not verifying", "reason", after.Reason)
	case after.State == status.Warming:
		log.Debug("verdict", "reason", after.Reason)
	default:
		log.Info("verdict", "reason", after.Reason)
	}
}
