package verdict

import (
	"fmt"
	"time"

	"github.com/routeproof/routeproof/internal/ops/status"
	"github.com/routeproof/routeproof/internal/probe/ledger"
	"github.com/routeproof/routeproof/internal/probe/protocol"
)

// recentProbes is the span of the response rate that the status shows.
const recentProbes = 64

// Unsampled is why a probe is voided whose flow the prover may not follow.
const Unsampled = "unsampled"

// Timing is how patient a verdict is.
type Timing struct {
	// Hold is how long a fault, and a recovery, must last.
	Hold time.Duration
	// Idle is how long a verdict of ok stands without a new probe.
	Idle time.Duration
	// Deadline is how long after sending a probe is settled.
	Deadline time.Duration
	// OwnHistory warns of a hop that does worse than it used to.
	OwnHistory bool
}

// A Hop is one prover on one route.
type Hop struct {
	ASN, Predecessor uint32
	// Packets is how many each probe rides on.
	Packets int

	// Blind, if set, says why no probe can be sent now.
	Blind string
	// Heard is set once the prover has answered, on this route or another.
	Heard bool

	timing Timing
	main   *Detector
	// sampled is set for a prover that follows only some flows.
	sampled *sampler
	// runs is set once the route has had runs.
	runs  *Detector
	sieve sieve

	sent, valid, invalid, voided uint64
	lastSettled, lastVoided      time.Duration
	voidCause                    string
	// forgiven is a running share of the probes whose missing reply was put down to us, for forgivenWhy.
	forgiven    float64
	forgivenAt  time.Duration
	forgivenWhy string

	replies replies
	Account Account

	word    Word
	silence silence
	absence absence
}

// NewHop returns a hop whose healthy response rate is that of test.
func NewHop(asn, predecessor uint32, test *Test, timing Timing) *Hop {
	return &Hop{ASN: asn, Predecessor: predecessor, Packets: protocol.Fragments, timing: timing, main: NewDetector(test, timing.Hold)}
}

func (h *Hop) detectors() []*Detector {
	if h.runs == nil {
		return h.ofReplies()
	}
	return append(h.ofReplies(), h.runs)
}

// ofReplies returns the detectors that test whether probes are answered.
func (h *Hop) ofReplies() []*Detector {
	if h.sampled == nil {
		return []*Detector{h.main}
	}
	return []*Detector{h.main, h.sampled.first}
}

// Add takes the next settled probe, and reports false if it is voided as Unsampled.
func (h *Hop) Add(p Probe) bool {
	if p.Outcome != ledger.Missing {
		h.Heard, h.absence.vanishedOnce = true, false
		h.replies.add(p.Remarks)
	}
	if h.replies.mayBeEcho(p.Outcome, h.sampled != nil) {
		p.Outcome = ledger.Missing
	}
	d := h.main
	if h.sampled != nil {
		if d = h.sampled.route(h.main, p.Flow, p.Outcome); d == nil {
			h.Void(p, Unsampled)
			return false
		}
	}
	h.sent++
	h.lastSettled, h.forgiven = p.Settled, h.forgiven*(1-1.0/recentProbes)
	if p.Outcome == ledger.Valid {
		h.valid++
	} else if p.Outcome.Invalid() {
		h.invalid++
	}
	if h.charge(p, ""); d == h.main {
		h.Account.learn(p, d.test)
	}
	h.silence.add(p, p.Outcome != ledger.Missing, d.test.windows[0].probes)
	d.Add(p)
	h.addRun(p)
	// Invalid replies go to the main test, which sees them cease only if it gets the valid ones too.
	if e := h.main.episode; d != h.main && p.Outcome == ledger.Valid && e != nil && e.byInvalids {
		h.main.Add(p)
	}
	return true
}

func (h *Hop) charge(p Probe, cause string) {
	h.Account.add(p, cause, h.sampling(), h.main.test, h.timing)
}

// vouchesFor is the AS that the prover sees the traffic come from, or zero if it cannot see that.
func (h *Hop) vouchesFor() uint32 {
	if h.replies.unvouched > 0 {
		return 0
	}
	return h.Predecessor
}

// Void counts a probe that stays out of the tests because of a failure of ours.
func (h *Hop) Void(p Probe, cause string) {
	h.Skip(p.Settled, cause)
	h.charge(p, cause)
}

// Forgive is Void for a probe that was picked for its missing reply. That makes
// the others look better than they are, so it ends an ok sooner. why says so in words.
func (h *Hop) Forgive(p Probe, cause, why string) {
	h.voided++
	h.forgiven, h.forgivenAt, h.forgivenWhy = h.forgiven+(1-h.forgiven)/recentProbes, p.Settled, why
	h.charge(p, cause)
}

// Skip is Void for a probe that never took this path, and so hides nothing on it.
func (h *Hop) Skip(now time.Duration, cause string) {
	h.voided++
	h.lastVoided, h.voidCause = now, cause
}

// Retract voids settled probes after the fact, and counts them.
func (h *Hop) Retract(spans Spans) int { return h.takeBack((*Detector).retract, spans) }

// Excuse is Retract for probes that met a change of route which was announced
// only later. It takes back invalid replies too.
func (h *Hop) Excuse(s Span) int { return h.takeBack((*Detector).excuse, Spans{s}) }

func (h *Hop) takeBack(how func(*Detector, Spans) int, spans Spans) (n int) {
	for _, d := range h.detectors() {
		if taken := how(d, spans); !d.inRuns {
			n += taken
		}
	}
	if h.voided += uint64(n); n > 0 && !h.Troubled() {
		h.silence = silence{}
	}
	if a := &h.Account; n > 0 {
		a.void(time.Duration(float64(n) * a.scale.gap))
		a.cause = spans[0].Cause
	}
	return n
}

// Retune changes the test and the timing, and keeps the evidence. sampled is the
// test of SetSampling, if that was given one, and runs that of WatchRuns.
func (h *Hop) Retune(test, sampled, runs *Test, timing Timing) {
	if h.runs != nil {
		h.runs.test, h.runs.hold = runs, timing.Hold
	}
	h.timing, h.main.test, h.main.hold, h.main.wrongLengths = timing, test, timing.Hold, nil
	if h.sampled != nil && sampled != nil {
		h.sampled.first.test, h.sampled.first.hold = sampled, timing.Hold
	}
}

// SetWaits changes Timing.Idle and Timing.Deadline.
func (h *Hop) SetWaits(idle, deadline time.Duration) {
	h.timing.Idle, h.timing.Deadline = idle, deadline
}

// Troubled reports whether a test rejects, confirmed or not.
func (h *Hop) Troubled() bool {
	return h.main.episode != nil || h.sampled != nil && h.sampled.first.episode != nil || h.runs != nil && h.runs.episode != nil
}

// review confirms what has lasted, and looks at the shape of each fault.
func (h *Hop) review(now time.Duration) {
	for _, d := range h.detectors() {
		if d.confirm(now); d.episode != nil && d.episode.confirmed {
			d.sharpen()
			packets, sampling := h.terms(d)
			d.reshape(now, packets, sampling)
		}
	}
}

// failing returns a detector with a confirmed episode, or nil. Mild loss in one hides nothing graver in another.
func (h *Hop) failing() (found *Detector) {
	for _, d := range h.detectors() {
		if e := d.episode; e != nil && e.confirmed && (found == nil || e.grave() && !found.episode.grave()) {
			found = d
		}
	}
	return found
}

func (h *Hop) state(now time.Duration, traffic bool) (status.State, string) {
	fresh := h.sent > 0 && now-h.lastSettled <= h.timing.Idle
	warm := false
	for _, d := range h.ofReplies() {
		warm = warm || d.history.len() >= d.test.warmUp()
	}
	switch {
	case h.failing() != nil && !h.Heard:
		return status.Unheard, "it has never answered"
	case h.failing() != nil:
		return status.Faulty, "replies are missing or invalid"
	case h.Blind != "":
		return status.Unverified, h.Blind
	case h.forgiven > mostVoided && now-h.forgivenAt <= h.timing.Idle:
		return status.Unverified, h.forgivenWhy
	case h.voidCause != "" && now-h.lastVoided <= h.timing.Idle && (!fresh || h.lastVoided-h.lastSettled > h.timing.Idle/3):
		return status.Unverified, "every recent probe was voided: " + h.voidCause
	case !fresh && (h.sent > 0 || !traffic):
		return status.Idle, "too little traffic to probe; a probe needs six packets of one flow"
	case h.Account.blind > voidedAtOnce:
		return status.Unverified, "too many recent probes were voided: " + h.Account.cause
	case h.Troubled():
		return status.Warming, "replies went missing or were invalid; waiting to see whether that lasts"
	case !warm || !h.Heard:
		return status.Warming, fmt.Sprintf("only %d probes so far", h.main.history.len())
	}
	return status.OK, ""
}

func (h *Hop) report(now time.Duration, traffic bool) status.Prover {
	d := h.busier()
	recent := d.history.last(recentProbes)
	p := status.Prover{
		ASN: h.ASN, Predecessor: h.vouchesFor(), Protocol: h.replies.protocol(),
		Sent: h.sent, Valid: h.valid, Invalid: h.invalid, Voided: h.voided,
		ResponseRate: recent.rate(), RecentProbes: recent.probes, ExpectedRate: d.test.rate, Threshold: d.test.recentThreshold,
	}
	p.State, p.Reason = h.state(now, traffic)
	return p
}
