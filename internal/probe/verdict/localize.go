package verdict

import (
	"slices"
	"time"

	"github.com/routeproof/routeproof/internal/ops/status"
	"github.com/routeproof/routeproof/internal/probe/ledger"
	"github.com/routeproof/routeproof/internal/probe/stats"
)

const (
	// clearLevel is the significance, twice over, at which a prover counts as
	// untouched by another's fault.
	clearLevel = 1e-3
	// affectedLevel is the significance at which it counts as sharing the fault.
	affectedLevel = 1e-6
)

// A standing is how one prover fares during another's fault.
type standing int

const (
	undecided standing = iota
	cleared
	affected
	absent // it can say nothing, like an AS without a prover
)

// compare places h against the fault that failing sees. Both are counted over
// the same span of time. It takes positive evidence to be cleared: a partial
// diversion trips the provers behind it one by one, in no particular order.
func compare(h *Hop, failing *Detector) standing {
	for _, d := range h.detectors() {
		if d.episode != nil && d.episode.invalids > 0 {
			return affected
		}
		if d.episode != nil && d.episode.silent {
			return absent
		}
	}
	if h.Offline || !h.Heard || h.Blind != "" && !h.Troubled() {
		return absent
	}
	result := undecided
	for _, d := range h.detectors() {
		if d.history.len() == 0 {
			continue
		}
		from := max(failing.episode.onset, d.history.startOfLast(d.history.len()), failing.history.startOfLast(failing.history.len()))
		own, theirs := d.history.since(from), failing.history.since(from)
		if stats.CDF(own.valid, own.probes, d.test.rate) <= affectedLevel {
			return affected
		}
		// The best rate that h could have if it shared the fault.
		shared := stats.UpperBound(theirs.valid, theirs.probes, clearLevel) * d.test.rate / failing.test.rate
		if shared < 1 && d.episode == nil && stats.CDF(own.probes-own.valid, own.probes, 1-shared) <= clearLevel {
			result = cleared
		}
	}
	return result
}

// A finding is the diagnosis of one failing prover.
type finding struct {
	fault    status.Fault
	hop      *Hop // the prover that the finding is about
	evidence tally
	invalid  ledger.Outcome
	invalids uint64
	rate     float64 // what evidence would show on a healthy path
	// witness is the nearest cleared prover: a later one for a silent prover,
	// otherwise an earlier one. It may be nil.
	witness  *Hop
	suspects []uint32
	bypassed bool // a later prover answers, without vouching for this one
	sharp    bool // no undecided prover widens the suspects
	since    time.Duration
}

// diagnose explains the confirmed episode of r.Hops[i].
func (r *Route) diagnose(i int) *finding {
	h := r.Hops[i]
	d := h.failing()
	d.sharpen()
	e := d.episode
	f := &finding{
		fault: status.Loss, hop: h, evidence: d.history.since(e.onset), invalid: e.invalid, invalids: e.invalids,
		rate: d.test.rate, sharp: true, since: e.confirmedAt,
	}
	switch {
	case e.invalid&ledger.WrongPredecessor != 0:
		f.fault = status.WrongPredecessor
	case e.invalid&(ledger.WrongSource|ledger.WrongDestination) != 0:
		f.fault = status.WrongRoute
	case e.invalid != 0:
		f.fault = status.WrongLength
	case r.explainByProver(i, f):
		return f
	}
	r.localize(i, f)
	return f
}

// explainByProver reports whether missing replies are down to the prover itself.
func (r *Route) explainByProver(i int, f *finding) bool {
	d := f.hop.failing()
	for _, later := range r.Hops[i+1:] {
		s := compare(later, d)
		// Only the next AS sees traffic come from this one. Traffic that reaches a
		// later one may have gone around, which is the likelier if this prover runs.
		if s == cleared && (later.Predecessor == f.hop.ASN || !f.hop.Online || !f.hop.Heard) {
			f.witness, f.sharp, d.episode.silent = later, true, true
			break
		}
		if s == cleared {
			f.bypassed = true
			break
		}
		f.sharp = f.sharp && s != undecided
	}
	switch {
	case !f.hop.Heard:
		f.fault = status.NeverHeard
	case f.hop.Offline || d.episode.silent:
		f.fault = status.SilentProver
	default:
		return false
	}
	f.sharp = true
	return true
}

// localize puts the blame between the last cleared prover and the first affected one.
func (r *Route) localize(i int, f *finding) {
	d, first := f.hop.failing(), f.hop
	for j := i - 1; j >= 0 && f.witness == nil; j-- {
		switch compare(r.Hops[j], d) {
		case cleared:
			f.witness = r.Hops[j]
		case affected:
			first, f.sharp = r.Hops[j], true
		case undecided:
			f.sharp = false
		case absent:
		}
	}
	path, from := slices.Concat([]uint32{r.Origin}, r.Path), 0
	if f.witness != nil {
		from = slices.Index(path, f.witness.ASN)
	}
	f.suspects = path[from : slices.Index(path, first.ASN)+1]
	if f.fault == status.Loss {
		f.hop = first
		f.evidence = first.main.history.since(d.episode.onset)
		if first.sampled != nil && first.sampled.firstIsBusier(first.main) {
			f.evidence, f.rate = first.sampled.first.history.since(d.episode.onset), first.sampled.first.test.rate
		} else {
			f.rate = first.main.test.rate
		}
	}
}
