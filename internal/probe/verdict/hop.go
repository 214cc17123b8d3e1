package verdict

import (
	"fmt"
	"time"

	"github.com/routeproof/routeproof/internal/ops/status"
	"github.com/routeproof/routeproof/internal/probe/ledger"
)

// recentProbes is the span of the response rate that the status shows.
const recentProbes = 64

// Timing is how patient a verdict is.
type Timing struct {
	// Hold is how long a fault, and a recovery, must last.
	Hold time.Duration
	// Idle is how long a verdict of ok stands without a new probe.
	Idle time.Duration
}

// A Hop is one prover on one route.
type Hop struct {
	// Predecessor is zero where any is right.
	ASN, Predecessor uint32

	// Blind, if set, says why no probe can be sent now.
	Blind string
	// Online and Offline are what the prover's own portal says of it. Neither is
	// set while the portal cannot be reached.
	Online, Offline bool
	// Heard is set once the prover has answered, on this route or another.
	Heard bool

	timing Timing
	main   *Detector
	// sampled is set for a prover that follows only some flows.
	sampled *sampler

	sent, valid, invalid, voided uint64
	lastSettled, lastVoided      time.Duration
	voidCause                    string
}

// NewHop returns a hop whose healthy response rate is that of test.
func NewHop(asn, predecessor uint32, test *Test, timing Timing) *Hop {
	return &Hop{ASN: asn, Predecessor: predecessor, timing: timing, main: NewDetector(test, timing.Hold)}
}

func (h *Hop) detectors() []*Detector {
	if h.sampled == nil {
		return []*Detector{h.main}
	}
	return []*Detector{h.main, h.sampled.first}
}

// Add takes the next settled probe.
func (h *Hop) Add(now, sent time.Duration, flow uint64, outcome ledger.Outcome) {
	d := h.main
	if h.sampled != nil {
		if d = h.sampled.route(h.main, flow, outcome); d == nil {
			h.voided++
			return
		}
	}
	h.sent++
	h.lastSettled = now
	if outcome == ledger.Valid {
		h.valid++
	} else if outcome.Invalid() {
		h.invalid++
	}
	h.Heard = h.Heard || outcome != ledger.Missing
	d.Add(now, sent, outcome)
}

// Void counts a probe that stays out of the tests because of a failure of ours.
func (h *Hop) Void(now time.Duration, cause string) {
	h.voided++
	h.lastVoided, h.voidCause = now, cause
}

// Retract voids settled probes after the fact, and counts them.
func (h *Hop) Retract(from, to time.Duration) int { return h.takeBack((*Detector).Retract, from, to) }

// Excuse is Retract for probes that met a change of route which was announced
// only later. It takes back invalid replies too.
func (h *Hop) Excuse(from, to time.Duration) int { return h.takeBack((*Detector).excuse, from, to) }

func (h *Hop) takeBack(how func(*Detector, time.Duration, time.Duration) int, from, to time.Duration) (n int) {
	for _, d := range h.detectors() {
		n += how(d, from, to)
	}
	h.voided += uint64(n)
	return n
}

// Retune changes the test and the timing, and keeps the evidence. sampled is the
// test of SetSampling, if that was given one.
func (h *Hop) Retune(test, sampled *Test, timing Timing) {
	h.timing, h.main.test, h.main.hold, h.main.wrongLengths = timing, test, timing.Hold, nil
	if h.sampled != nil && sampled != nil {
		h.sampled.first.test, h.sampled.first.hold = sampled, timing.Hold
	}
}

// SetIdle changes Timing.Idle.
func (h *Hop) SetIdle(idle time.Duration) { h.timing.Idle = idle }

// Troubled reports whether a test rejects, confirmed or not.
func (h *Hop) Troubled() bool {
	return h.main.episode != nil || h.sampled != nil && h.sampled.first.episode != nil
}

// failing returns a detector with a confirmed episode, or nil.
func (h *Hop) failing() *Detector {
	for _, d := range h.detectors() {
		if d.episode != nil && d.episode.confirmed {
			return d
		}
	}
	return nil
}

func (h *Hop) state(now time.Duration, traffic bool) (status.State, string) {
	fresh := h.sent > 0 && now-h.lastSettled <= h.timing.Idle
	warm := false
	for _, d := range h.detectors() {
		warm = warm || d.history.len() >= d.test.warmUp()
	}
	switch {
	case h.failing() != nil && !h.Heard:
		return status.Unheard, "it has never answered"
	case h.failing() != nil:
		return status.Faulty, "replies are missing or invalid"
	case h.Blind != "":
		return status.Unverified, h.Blind
	case !fresh && h.voidCause != "" && now-h.lastVoided <= h.timing.Idle:
		return status.Unverified, "every recent probe was voided: " + h.voidCause
	case !fresh && (h.sent > 0 || !traffic):
		return status.Idle, "too little traffic to probe; a probe needs six packets of one flow"
	case h.Troubled():
		return status.Warming, "replies went missing or were invalid; waiting to see whether that lasts"
	case !warm || !h.Heard:
		return status.Warming, fmt.Sprintf("only %d probes so far", h.main.history.len())
	}
	return status.OK, ""
}

func (h *Hop) report(now time.Duration, traffic bool) status.Prover {
	d := h.main
	if h.sampled != nil && h.sampled.firstIsBusier(d) {
		d = h.sampled.first
	}
	recent := d.history.last(recentProbes)
	p := status.Prover{
		ASN: h.ASN, Predecessor: h.Predecessor,
		Sent: h.sent, Valid: h.valid, Invalid: h.invalid, Voided: h.voided,
		ResponseRate: recent.rate(), RecentProbes: recent.probes, ExpectedRate: d.test.rate, Threshold: d.test.recentThreshold,
	}
	p.State, p.Reason = h.state(now, traffic)
	return p
}
