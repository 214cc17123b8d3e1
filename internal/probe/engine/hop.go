package engine

import (
	"time"

	"github.com/routeproof/routeproof/internal/probe/grants"
	"github.com/routeproof/routeproof/internal/probe/ledger"
	"github.com/routeproof/routeproof/internal/probe/verdict"
)

// mostCredit lets our own drops come in clusters, and yet delays a real fault by under a second.
const mostCredit = 4

// A hop ties one prover of one route to its secrets.
type hop struct {
	*verdict.Hop
	prover *prover
	supply *grants.Supply
	stock  grants.Stock
	opened time.Duration

	// absent is the last time for which the prover was down.
	absent verdict.Span
	// What our own drops can explain: of missing replies, and of short runs.
	replies, runs credit
	// deaf says why no reply can reach us, until a probe counts again.
	deaf string
}

func (h *hop) retire() { delete(h.prover.hops, h) }

// add passes a settled probe to the tests.
func (h *hop) add(p verdict.Probe) {
	h.deaf = ""
	switch t := &h.prover.settled; {
	case !h.Add(p):
		h.prover.countVoided(verdict.Unsampled, 1)
	case p.Outcome == ledger.Valid:
		t.Valid++
	case p.Outcome.Invalid():
		t.Invalid++
	default:
		t.Missing++
	}
}

// void keeps a probe out of the tests.
func (h *hop) void(p verdict.Probe, cause string) {
	h.prover.countVoided(cause, 1)
	h.Void(p, cause)
}

// forgive is void for a probe that was picked for its missing reply.
func (h *hop) forgive(p verdict.Probe, cause, why string) {
	h.prover.countVoided(cause, 1)
	h.Forgive(p, cause, why)
}

// retract takes back the probes of some spans, which have one cause.
func (h *hop) retract(spans ...verdict.Span) { h.prover.countVoided(spans[0].Cause, h.Retract(spans)) }

// excuse takes back all that was sent since a time, invalid replies too.
func (h *hop) excuse(since, now time.Duration, cause string) {
	h.prover.countVoided(cause, h.Excuse(verdict.Span{From: since, To: now, Cause: cause}))
}

// hear takes the portal's word, and takes back what was sent while the prover was away.
func (h *hop) hear(now time.Duration, w verdict.Word) {
	if since, back := h.Hear(now, w); back {
		h.absent = verdict.Span{From: since, To: now + grants.OutageMargin, Cause: voidDown}
		h.retract(h.absent)
	}
}

// failureAt names the prover's failure that may have lost a probe sent at a time, if there was one.
func (h *hop) failureAt(sent time.Duration) string {
	if s := h.prover.spans.At(sent); s != nil {
		return s.Cause
	}
	if h.absent.From <= sent && sent <= h.absent.To {
		return h.absent.Cause
	}
	return ""
}

// A credit is how many more losses our own drops can explain.
type credit float64

// covers takes the chance that this router dropped a probe, and reports whether
// its loss is within what all those chances add up to.
func (c *credit) covers(chance float64, lost bool) bool {
	if *c = min(*c+credit(chance), mostCredit); chance == 0 || !lost || *c <= 0 {
		return false
	}
	*c--
	return true
}
