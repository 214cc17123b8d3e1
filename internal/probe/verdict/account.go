package verdict

import (
	"fmt"
	"math/bits"
	"time"

	"github.com/routeproof/routeproof/internal/probe/ledger"
	"github.com/routeproof/routeproof/internal/probe/stats"
)

const (
	// mostVoided is the share of probes that may be voided under a verdict of ok, once voidedAtOnce
	// has been used up. The last voidedOver of that is what it takes to be ok again.
	mostVoided   = 0.1
	voidedAtOnce = 10 * time.Second
	voidedOver   = time.Second / 2

	// A hop's own rate is learnt from at least leastHistory probes, and at most mostHistory.
	leastHistory = 256
	mostHistory  = 1 << 14
	// ownSlack is the least share of probes that a hop may lose beyond its own rate.
	ownSlack = 0.01
	// forgetAfter is how long it takes a clean history to fade to the tolerance, so that a lasting change becomes usual.
	forgetAfter = 24 * time.Hour
	// burstMisses among the last eight probes are a burst.
	burstMisses = 4
)

// An Account counts all that a hop has failed to confirm, whatever excused it. The tests that can blame a
// network leave voided probes out, and a transit can cause those. So the account only warns, and forgives nothing.
type Account struct {
	scale scale
	// blind is a leaky bucket of the probing time that was voided, last of all for cause.
	blind time.Duration
	cause string
	// shortfall tests the unconfirmed share against allowed.
	shortfall trend
	allowed   float64
	recent    uint8 // a bit for each miss

	// spared is how much less than the tolerance the hop has been seen to lose, at best.
	spared  float64
	history tally
	bytes   tally // the same in bytes
	learnt  int   // history's probes, when that was last worked out
}

// add takes a probe, which was voided if there is a cause. The prover follows a share of the flows.
func (a *Account) add(p Probe, cause string, sampling float64, test *Test, timing Timing) {
	e := entry{weight: a.scale.weigh(p, timing.Hold), sent: p.Sent, missing: p.Outcome != ledger.Valid, voided: cause != ""}
	// Which flows are followed is chance, and a few flows may be most of the traffic. The square leaves room for that.
	seen, tolerance := sampling*sampling, 1-test.rate
	voided := -(1 - (1-mostVoided)*seen)
	if e.voided {
		voided, a.cause = voided+1, cause
	}
	a.void(time.Duration(voided * e.bytes * float64(e.step)))

	if a.spared = max(0, min(a.spared-tolerance*float64(e.step)/float64(forgetAfter), tolerance-ownSlack)); !timing.OwnHistory {
		a.spared = 0
	}
	a.allowed = 1 - (test.rate+a.spared)*seen
	e.calm = a.spared > 0 && bits.OnesCount8(a.recent) < burstMisses
	a.shortfall.add(e, a.allowed, test.limit)
	if a.recent <<= 1; e.missing {
		a.recent |= 1
	}
}

func (a *Account) void(d time.Duration) { a.blind = max(0, min(a.blind+d, voidedAtOnce+voidedOver)) }

// learn takes a probe that counts. Each estimate may be wrong by the chance that its new probes have paid for.
func (a *Account) learn(p Probe, test *Test) {
	h, valid := &a.history, p.Outcome == ledger.Valid
	if a.bytes.probes += p.bytes(); valid {
		a.bytes.valid += p.bytes()
	}
	if h.add(valid); h.probes < max(leastHistory, a.learnt+a.learnt/4) {
		return
	}
	least := min(h.rate()-ownSlack, stats.LowerBound(h.valid, h.probes, min(float64(h.probes-a.learnt)/test.limit, 0.01)))
	if a.bytes.probes > 0 { // long packets may always have fared worse
		least -= max(0, h.rate()-a.bytes.rate())
	}
	if a.spared, a.learnt = max(a.spared, least-test.rate), h.probes; h.probes >= mostHistory {
		a.history, a.bytes, a.learnt = tally{}, tally{}, 0
	}
}

// warning says what the account has against the prover in an AS, if anything.
func (a *Account) warning(asn uint32) string {
	t := &a.shortfall
	if !t.rejects {
		return ""
	}
	if 2*t.voided > t.missing {
		return fmt.Sprintf("the verifier is partly blind at AS%d: unanswered probes that it had to void stand for about %.0f%% of the recent bytes, the last for %s", asn, 100*t.voided/t.all, a.cause)
	}
	return fmt.Sprintf("AS%d has lately left more probes unanswered than the %.0f%% that this path is held to; they stand for about %.0f%% of the bytes", asn, 100*a.allowed, 100*t.share())
}
