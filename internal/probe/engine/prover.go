package engine

import (
	"slices"
	"time"

	"github.com/routeproof/routeproof/internal/bgp/routing"
	"github.com/routeproof/routeproof/internal/probe/grants"
	"github.com/routeproof/routeproof/internal/probe/ledger"
	"github.com/routeproof/routeproof/internal/probe/verdict"
	"github.com/routeproof/routeproof/internal/trust/portal"
)

// A prover is what the engine knows of one AS that answers probes, over all the routes through it.
type prover struct {
	*grants.Issuer
	hops    map[*hop]bool
	terms   portal.Terms
	stocks  map[*grants.Supply]grants.Stock
	sampled *verdict.Test // nil unless it follows only some flows
	// spans are its recent failures.
	spans    []span
	troubled time.Duration // when a verdict last depended on its portal

	settled Totals
	voided  map[string]uint64 // by cause
}

// A hop ties one prover of one route to its secrets.
type hop struct {
	*verdict.Hop
	prover *prover
	supply *grants.Supply
	stock  grants.Stock
}

// Totals count one prover's probes.
type Totals struct{ Valid, Invalid, Missing, Voided uint64 }

func newProver(issuer *grants.Issuer) *prover {
	return &prover{Issuer: issuer, hops: map[*hop]bool{}, stocks: map[*grants.Supply]grants.Stock{}, voided: map[string]uint64{}}
}

func (p *prover) newHop(stop routing.Stop, test *verdict.Test, timing verdict.Timing) *hop {
	h := &hop{Hop: verdict.NewHop(stop.ASN, stop.Predecessor, test, timing), prover: p, supply: p.Supply(stop.Predecessor)}
	h.SetSampling(p.sampled)
	p.hops[h] = true
	return h
}

func (h *hop) retire() { delete(h.prover.hops, h) }

// add passes a settled probe to the tests.
func (h *hop) add(now, sent time.Duration, flow uint64, outcome ledger.Outcome) {
	switch t := &h.prover.settled; {
	case outcome == ledger.Valid:
		t.Valid++
	case outcome.Invalid():
		t.Invalid++
	default:
		t.Missing++
	}
	h.Add(now, sent, flow, outcome)
}

// void keeps a probe out of the tests.
func (h *hop) void(now time.Duration, cause string) {
	h.prover.countVoided(cause, 1)
	h.Void(now, cause)
}

// excuse takes back all that was sent since a time, invalid replies too.
func (h *hop) excuse(since, now time.Duration, cause string) {
	h.prover.countVoided(cause, h.Excuse(since, now))
}

func (p *prover) countVoided(cause string, n int) {
	if n > 0 {
		p.voided[cause] += uint64(n)
		p.settled.Voided += uint64(n)
	}
}

// failureAt names the failure that may have lost a probe sent at a time, if there was one.
func (p *prover) failureAt(sent time.Duration) string {
	for _, s := range p.spans {
		if s.from <= sent && sent <= s.to {
			return s.cause
		}
	}
	return ""
}

// hear applies what the prover's portal has said since the last time, and counts the secrets.
func (p *prover) hear(now, deadline time.Duration, s *Settings) {
	news := p.TakeNews()
	p.spans = slices.DeleteFunc(p.spans, func(s span) bool { return s.to < now-deadline-judgeEvery })
	known := len(p.spans)
	for _, o := range news.Outages {
		p.spans = append(p.spans, span{o.From, o.To, proverCause(o.Cause)})
	}
	before := p.terms
	if p.terms = news.Terms; before != p.terms && before.ASN != 0 {
		// We may have learnt of the change a poll late, and the provers a heartbeat late.
		p.spans = append(p.spans, span{now - grants.PollCalm - deadline, now + grants.OutageMargin, voidNewTerms})
	}
	resample := before.Sampling != p.terms.Sampling
	if resample {
		p.retune(s)
	}

	urgent := len(p.spans) > 0
	for h := range p.hops {
		for _, s := range p.spans[known:] {
			p.countVoided(s.cause, h.Retract(s.from, s.to))
		}
		if resample {
			h.SetSampling(p.sampled)
		}
		unwatched := slices.Contains(news.Unwatched, h.supply.Predecessor)
		h.Online, h.Offline, h.Heard = news.Online && !unwatched, news.Offline || unwatched, p.Heard.Load()
		urgent = urgent || h.Troubled()
	}
	// A prover that was stalled reports its outage only after the trouble has passed.
	if urgent {
		p.troubled = now
	}
	p.Urgent.Store(p.troubled != 0 && now-p.troubled < grants.PollCalm)

	for _, supply := range p.Supplies() {
		p.stocks[supply] = supply.Stock(time.Time{})
	}
}

// retune derives the test of a prover that follows only some flows.
func (p *prover) retune(s *Settings) {
	if p.sampled = nil; p.terms.ASN != 0 && p.terms.Sampling != 1 {
		p.sampled = verdict.NewTest(s.test.Rate()*p.terms.Sampling, s.alpha)
	}
}

func (p *prover) report() ProverReport {
	r := ProverReport{Totals: p.settled}
	for _, stock := range p.stocks {
		r.Secrets += stock.Installed
	}
	return r
}

// A ProverReport is a prover's totals since start, and its unused secrets.
type ProverReport struct {
	Totals
	Secrets int
}
