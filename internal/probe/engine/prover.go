package engine

import (
	"maps"
	"slices"
	"time"

	"github.com/routeproof/routeproof/internal/bgp/routing"
	"github.com/routeproof/routeproof/internal/probe/grants"
	"github.com/routeproof/routeproof/internal/probe/protocol"
	"github.com/routeproof/routeproof/internal/probe/verdict"
	"github.com/routeproof/routeproof/internal/trust/portal"
)

// runsAgainAfter keeps a prover that loses and regains runs from voiding probes time after time.
const runsAgainAfter = 10 * time.Minute

// A prover is what the engine knows of one AS that answers probes, over all the routes through it.
type prover struct {
	*grants.Issuer
	hops  map[*hop]bool
	lane  uint32
	terms portal.Terms
	// deadline is how long after sending its probes are settled. termsAt is when the terms were last heard.
	deadline, termsAt time.Duration
	stocks            map[*grants.Supply]grants.Stock
	sampled           *verdict.Test // nil unless it follows only some flows
	// runs is set while its routers follow runs. runsEnded is when they last ceased to.
	runs      bool
	runsEnded time.Duration
	// spans are its recent failures.
	spans        verdict.Spans
	lastAnswered time.Duration // when the latest probe that it answered was sent
	troubled     time.Duration // when a verdict last depended on its portal

	settled Totals
	voided  map[string]uint64 // by cause
}

// Totals count one prover's probes.
type Totals struct{ Valid, Invalid, Missing, Voided uint64 }

func newProver(issuer *grants.Issuer, lane uint32) *prover {
	return &prover{Issuer: issuer, lane: lane, hops: map[*hop]bool{}, stocks: map[*grants.Supply]grants.Stock{}, voided: map[string]uint64{}}
}

func (p *prover) newHop(stop routing.Stop, test *verdict.Test, timing verdict.Timing) *hop {
	h := &hop{Hop: verdict.NewHop(stop.ASN, stop.Predecessor, test, timing), prover: p, supply: p.Supply(stop.Predecessor)}
	h.SetSampling(p.sampled)
	p.hops[h] = true
	return h
}

func (p *prover) answered(sent time.Duration) {
	if p.lastAnswered = sent; !p.Heard.Load() {
		p.Heard.Store(true)
	}
}

func (p *prover) countVoided(cause string, n int) {
	if n > 0 {
		p.voided[cause] += uint64(n)
		p.settled.Voided += uint64(n)
	}
}

// hear applies what the prover's portal has said since the last time, and counts the secrets.
func (p *prover) hear(now time.Duration, s *Settings) {
	news := p.TakeNews()
	fresh := map[string]verdict.Spans{}
	for _, o := range news.Outages {
		cause := proverCause(o.Cause)
		fresh[cause] = append(fresh[cause], verdict.Span{From: o.From, To: o.To, Cause: cause})
	}
	before := p.terms
	runsEnd := p.hearRuns(news, now)
	if p.terms = news.Terms; before != p.terms && before.ASN != 0 || runsEnd && s.Runs {
		// We have learnt of the change a poll late, and the provers may a heartbeat late.
		from := max(p.termsAt, now-grants.PollCalm-p.deadline) - protocol.ProbeTimeout
		fresh[voidNewTerms] = verdict.Spans{{From: from, To: now + grants.OutageMargin, Cause: voidNewTerms}}
	}
	p.deadline, p.termsAt = s.Verdict.ReplyTimeout.Duration+p.terms.ReplyDelay(), news.Answered
	p.spans = slices.DeleteFunc(p.spans, func(s verdict.Span) bool { return s.To < now-p.deadline-judgeEvery })
	for _, cause := range slices.Sorted(maps.Keys(fresh)) {
		spans := verdict.Merge(fresh[cause]...)
		p.spans = verdict.Merge(append(p.spans, spans...)...)
		for h := range p.hops {
			h.retract(spans...)
		}
	}
	resample := before.Sampling != p.terms.Sampling
	if resample {
		p.retune(s)
	}

	urgent := len(p.spans) > 0
	for h := range p.hops {
		if resample {
			h.SetSampling(p.sampled)
		}
		offline := news.Offline || slices.Contains(news.Unwatched, h.supply.Predecessor)
		h.hear(now, verdict.Word{Online: news.Online && !offline, Offline: offline, Expected: news.Asks, Stopped: news.Stopping, Answered: news.Answered, Replied: p.lastAnswered})
		h.Heard = p.Heard.Load()
		// After a failover, the connection to the portal may hang on the uplink that failed.
		urgent = urgent || h.Troubled() || h.stock.Installed == 0 && now-h.opened < grants.PollCalm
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

// hearRuns reports that a router which does not follow runs has come online. It has missed the probes on them.
func (p *prover) hearRuns(news grants.News, now time.Duration) (ended bool) {
	if !news.Online && news.Asks {
		return false
	}
	if ended = p.runs && !news.Runs; ended {
		p.runsEnded = now
	}
	p.runs = news.Runs && (p.runsEnded == 0 || now-p.runsEnded > runsAgainAfter)
	return ended
}

// retune derives the test of a prover that follows only some flows.
func (p *prover) retune(s *Settings) {
	if p.sampled = nil; p.terms.ASN != 0 && p.terms.Sampling != 1 {
		p.sampled = verdict.NewTest(s.test.Rate()*p.terms.Sampling, s.alpha*(1-runAlarms))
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
