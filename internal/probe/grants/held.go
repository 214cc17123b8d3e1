package grants

import (
	"cmp"
	"sync/atomic"
	"time"

	"github.com/routeproof/routeproof/internal/probe/protocol"
)

const (
	// freshShare is the share of the expected answers above which tuples look fresh.
	freshShare = 0.75
	// freshRun is how many answers in a row it takes, at the least, to end a doubt.
	freshRun = 32
)

// Held is one grant. Its Expander, Answered and Missed belong to the goroutine that calls Take.
type Held struct {
	*protocol.Expander
	pool              *Pool
	revoked, doubtful atomic.Bool

	// credit is by how much the answers to the tuples after runFrom exceed freshShare.
	credit           float64
	runFrom, highest uint32

	// The pool's lock guards these.
	record    Record
	next      uint32 // tuples from here to record.Spent are reserved and unused
	installed bool
	// inherited is set for a grant that an earlier run may have used further than its record says.
	inherited bool
	retired   bool // its probes on their way still count, but no more are sent
}

// Revoked reports that provers no longer know the grant, so its probes mean nothing.
func (h *Held) Revoked() bool { return h.revoked.Load() }

// Doubtful reports that the grant's tuples may have been used before, by a run that a
// snapshot has undone. A prover answers a tuple once, so a missing reply then means nothing.
func (h *Held) Doubtful() bool { return h.doubtful.Load() }

// Answered notes an authentic reply as it settles. The doubt ends once most probes are
// answered over more tuples than an earlier run can have skipped by restarting.
func (h *Held) Answered(index uint32) {
	if !h.Doubtful() {
		return
	}
	if h.highest = max(h.highest, index); h.credit == 0 {
		h.runFrom = h.highest
	}
	const enough = freshRun * (1 - freshShare)
	share, skipped := h.freshness()
	if h.credit = min(enough, h.credit+1-share); h.credit == enough && int(h.highest-h.runFrom) >= skipped+freshRun {
		h.credit = 0
		h.doubtful.Store(false)
	}
}

// Missed notes a probe that settles without a reply. It keeps stray answers, to tuples
// that were lost the first time, from adding up.
func (h *Held) Missed() {
	if h.Doubtful() {
		share, _ := h.freshness()
		h.credit = max(0, h.credit-share)
	}
}

// freshness returns the share of answers that fresh tuples exceed, and how many tuples a restart skips.
func (h *Held) freshness() (share float64, skipped int) {
	h.pool.mu.Lock()
	defer h.pool.mu.Unlock()
	return freshShare * cmp.Or(h.record.Terms.Sampling, 1), h.pool.reserved
}

func (h *Held) lasts(until time.Time) bool {
	return !h.retired && !h.Revoked() && until.Before(UsableUntil(h.record.Grant.Expires))
}

func (h *Held) usable() bool { return h.installed && !h.retired && !h.Revoked() }

func (h *Held) live() bool { return h.usable() && (!h.inherited || !h.pool.spared) }
