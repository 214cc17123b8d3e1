package verdict

import "time"

const (
	// together is how close to its prover's last reply a portal must last have answered, for the two to have vanished as one.
	together = 20 * time.Second
	// stopLag is how close to its portal a prover stops, if both are told to.
	stopLag = 10 * time.Second
	// noticeLag is how long a prover may be down before we hear of it.
	noticeLag = 15 * time.Second
	// briefAbsence is one that the prover's own report of its restart covers.
	briefAbsence = 3 * time.Second
)

// A Word is what a prover's portal last said of it, and when.
type Word struct {
	// Neither is set while the portal has said nothing.
	Online, Offline bool
	// Expected is set for a portal that should answer. Answered is when it was last asked and did.
	Expected bool
	Answered time.Duration
	// Stopped is set for one that said it was stopping.
	Stopped bool
	// Replied is when the latest probe that the prover answered was sent, on any route.
	Replied time.Duration
}

// An absence is a time for which the prover was declared down, or had vanished.
type absence struct {
	since time.Duration // zero while the prover is there
	// vanishedOnce stays set until a reply comes, so that blocking a portal now and then excuses nothing.
	vanishedOnce bool
}

// Hear takes the portal's latest word. When that ends an absence of the prover, it
// returns when the absence may have begun: nothing sent since then says anything of the path.
func (h *Hop) Hear(now time.Duration, w Word) (absentSince time.Duration, back bool) {
	a, before := &h.absence, h.word
	silence, vanished := h.silence, h.unanswered()
	// A portal that stops may take its prover along. Later replies show that it did not, and so does an older silence.
	if w.Stopped && w.Replied < w.Answered+stopLag && (silence.length == 0 || silence.began > w.Answered-stopLag) {
		w.Online, w.Offline = false, true
	}
	h.word = w
	switch {
	case w.Offline && a.since == 0:
		if a.since = now; vanished {
			a.since = silence.began
		}
	case before.Offline && !w.Offline:
		absentSince, back, a.since = a.since-noticeLag, now-a.since > briefAbsence, 0
	case vanished && w.Answered > silence.seen+briefAbsence && !a.vanishedOnce:
		absentSince, back, a.vanishedOnce = silence.began, true, true
	}
	return absentSince, back
}

// A silence is a run of missing replies that is long enough for a test to reject.
type silence struct {
	began  time.Duration // when its first probe was sent
	seen   time.Duration // when it grew that long, or zero
	length int
}

func (s *silence) add(p Probe, answered bool, enough int) {
	if answered {
		*s = silence{}
		return
	}
	if s.length++; s.length == 1 {
		s.began = p.Sent
	}
	if s.seen == 0 && s.length >= enough {
		s.seen = p.Settled
	}
}

// unanswered reports a prover that fell silent just as its portal did, or while that was stopped.
// The portal is asked each second from then on.
func (h *Hop) unanswered() bool {
	s, w := h.silence, h.word
	return w.Expected && !w.Offline && w.Answered < s.seen && (w.Stopped || w.Answered == 0 || w.Answered > w.Replied-together)
}

// vanished is unanswered, once the portal has had time to answer.
func (h *Hop) vanished() bool {
	return h.unanswered() && h.lastSettled-h.silence.seen >= min(h.timing.Hold/2, briefAbsence)
}
