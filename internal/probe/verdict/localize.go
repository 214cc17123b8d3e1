package verdict

import (
	"cmp"
	"math"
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

// A finding is the diagnosis of one failing prover.
type finding struct {
	fault   status.Fault
	hop     *Hop // the prover that the finding is about
	failing *Detector
	onset   time.Duration
	shape   shape
	invalid streak // zero unless it is the fault
	// intermittent is set for short faults that add up.
	intermittent bool

	evidence tally
	rate     float64 // what evidence would show on a healthy path
	// witness is the nearest cleared prover: a later one for a silent prover,
	// otherwise an earlier one. It may be nil.
	witness  *Hop
	suspects []uint32
	bypassed bool // a later prover answers, without vouching for this one
	sharp    bool // more probes would neither narrow the suspects nor change the fault
	since    time.Duration
	share    *status.Share // once it has been described
}

// rank puts trouble on the path above trouble with a prover, and what pages above what warns.
func (f *finding) rank() int {
	switch f.fault {
	case status.SilentProver, status.NeverHeard:
		return 0
	case status.LosesPackets:
		return 1
	case status.UnreachableProver:
		return 2
	default:
		return 3
	}
}

// compare places h against the fault. Both are counted over the same span of
// time. It takes positive evidence to be cleared: a partial diversion trips
// the provers behind it one by one, in no particular order.
func (f *finding) compare(h *Hop) standing {
	for _, d := range h.detectors() {
		if d.episode != nil && d.episode.invalid.count >= leastStreak {
			return affected
		}
		if d.episode != nil && d.episode.silent {
			return absent
		}
	}
	if h.vanished() || h.word.Offline || !h.Heard || h.Blind != "" && !h.Troubled() {
		return absent
	}
	// A prover that takes longer to reply does not hold up the others' verdict.
	if h.timing.Deadline > f.hop.timing.Deadline && h.main.scale.last < f.onset {
		return absent
	}
	result := undecided
	for _, d := range h.like(f.failing) {
		if d.history.len() == 0 {
			continue
		}
		from := max(f.onset, d.history.startOfLast(d.history.len()), f.failing.history.startOfLast(f.failing.history.len()))
		to := f.failing.scale.last
		if h.timing.Deadline > f.hop.timing.Deadline {
			to = d.scale.last
		} else if h.timing.Deadline == f.hop.timing.Deadline {
			to = max(to, d.scale.last)
		}
		own, theirs := d.history.between(from, to), f.failing.history.between(from, to)
		// The best rate that h could have if it shared the fault.
		shared := stats.UpperBound(theirs.valid, theirs.probes, clearLevel) * d.test.rate / f.failing.test.rate
		better := shared < 1 && stats.CDF(own.probes-own.valid, own.probes, 1-shared) <= clearLevel
		// A full link before a graver fault must not draw the blame for that.
		congested := f.fault != status.LosesPackets && d.episode != nil && !d.episode.shape.grave
		switch {
		case f.failing.dark.worst().rejects && d.dark.worst().score > -math.Log(affectedLevel):
			return affected
		// Its count of probes may look better, although it lacks the same flows or bytes.
		case f.failing.dark.worst().rejects && d.dark.worst().score > stirringScore, f.fault == status.LosesPackets && f.failing.episode.slow && d.trend.stirring():
		case congested && better:
			result = cleared
		case congested && (d.episode.confirmed || f.invalid.proven):
		case stats.CDF(own.valid, own.probes, d.test.rate) <= affectedLevel:
			return affected
		case d.episode != nil:
		// One prover's word casts no doubt on another that has missed nothing.
		case better, f.invalid.proven && own.probes > 0 && own.valid == own.probes:
			result = cleared
		}
	}
	return result
}

// diagnose explains the confirmed episode of r.Hops[i].
func (r *Route) diagnose(i int) *finding {
	h := r.Hops[i]
	d := h.failing()
	e := d.episode
	f := &finding{
		fault: status.LosesPackets, hop: h, failing: d, onset: e.onset, shape: e.shape, intermittent: e.intermittent,
		rate: d.test.rate, sharp: true, since: e.confirmedAt,
	}
	if e.invalid.proven {
		f.invalid, f.onset = e.invalid, e.invalid.firstSent
	} else if e.shape.grave {
		f.fault, f.onset, f.intermittent = status.Loss, max(e.onset, e.shape.graveSince), e.intermittent || e.shape.recurring
	}
	f.evidence = d.history.since(f.onset)
	switch said := f.invalid.said; {
	case said&ledger.WrongPredecessor != 0:
		f.fault = status.WrongPredecessor
	case said&(ledger.WrongSource|ledger.WrongDestination) != 0:
		f.fault = status.WrongRoute
	case said&ledger.Doomed != 0:
		f.fault = status.Doomed
	case said&ledger.WrongLength != 0:
		f.fault = status.WrongLength
	case said != 0:
		f.fault = status.WrongPacket
	case !d.inRuns && r.explainByProver(i, f): // a prover that sees short runs is not silent
		return f
	}
	r.localize(i, f)
	if packets, _ := h.terms(d); f.fault == status.LosesPackets && (!f.shape.spread || f.evidence.rate() < math.Pow(1-worstPacketLoss, float64(packets))) {
		f.sharp = false
	}
	return f
}

// explainByProver reports whether missing replies are down to the prover itself.
func (r *Route) explainByProver(i int, f *finding) bool {
	h, e := f.hop, f.failing.episode
	for _, later := range r.Hops[i+1:] {
		s := f.compare(later)
		// Only the next AS sees traffic come from this one. Traffic that reaches a
		// later one may have gone around, which is the likelier if this prover runs.
		if s == cleared && (later.vouchesFor() == h.ASN || !h.word.Online || !h.Heard) {
			f.witness, e.silent = later, true
			break
		}
		if s == cleared {
			f.bypassed = true
			break
		}
		f.sharp = f.sharp && s != undecided
	}
	switch {
	case !h.Heard:
		f.fault = status.NeverHeard
	case h.word.Offline || e.silent:
		f.fault = status.SilentProver
	case h.vanished():
		f.fault = status.UnreachableProver
		return true
	default:
		return false
	}
	f.sharp = true
	return true
}

// localize puts the blame between the last cleared prover and the first affected one.
func (r *Route) localize(i int, f *finding) {
	first := f.hop
	for j := i - 1; j >= 0 && f.witness == nil; j-- {
		switch f.compare(r.Hops[j]) {
		case cleared:
			if !r.Hops[j].replies.mayDoom(f.invalid.said) {
				f.witness = r.Hops[j]
			}
		case affected:
			first, f.sharp = r.Hops[j], true
		case undecided:
			f.sharp = false
		case absent:
		}
	}
	// Our own AS may be on the path again, as a second site.
	place, from := func(h *Hop) int { return 1 + slices.Index(r.Path, h.ASN) }, 0
	if f.witness != nil {
		from = place(f.witness)
	}
	f.suspects = slices.Concat([]uint32{r.Origin}, r.Path)[from : place(first)+1]
	if !f.invalid.proven {
		d := first.busier()
		if f.failing.inRuns {
			d = cmp.Or(first.runs, f.failing)
		}
		f.hop, f.evidence, f.rate = first, d.history.since(f.onset), d.test.rate
	}
}
