package checker

import (
	"slices"
	"time"

	"github.com/routeproof/routeproof/internal/promise/recorder/request"
	"github.com/routeproof/routeproof/internal/promise/route"
)

// retryEvery is how soon a promise that is not kept is verified again, at the latest.
const retryEvery = 5 * time.Minute

// A schedule is when an audit's commitments were last picked.
type schedule struct {
	sampled time.Time
	// retries counts the picks since the promise was last kept.
	retries int
	// running counts the picked jobs that are not done.
	running int
	// prompts are the jobs that gossip has lately caused, or that were picked.
	prompts []prompt
}

type prompt struct {
	at, commitment time.Time
	within         route.Range
}

// pick decides whether to verify a commitment, given the mean time between picks and that
// between commitments. draw, from 0 up to 1, is what the elector cannot foresee. After twice
// the mean time it picks for sure.
func (s *schedule) pick(now time.Time, every, interval time.Duration, kept bool, draw float64) bool {
	waited := now.Sub(s.sampled) + interval/2
	retry := !kept && waited >= min(retryEvery, interval<<min(s.retries, 8)/2)
	if every == 0 || s.running > 0 || !retry && waited < 2*every && draw >= float64(interval)/float64(every) {
		return false
	}
	if s.sampled, s.retries = now, s.retries+1; kept {
		s.retries = 0
	}
	return true
}

// prompted reports whether a job is new, and within what bystanders may cause in an interval.
func (s *schedule) prompted(now time.Time, interval time.Duration, j request.Subject) bool {
	s.prompts = slices.DeleteFunc(s.prompts, func(p prompt) bool { return now.Sub(p.at) > interval })
	if len(s.prompts) >= 2*MaxRanges || slices.ContainsFunc(s.prompts, func(p prompt) bool { return p.commitment.Equal(j.Time) && p.within == j.Within }) {
		return false
	}
	s.prompts = append(s.prompts, prompt{now, j.Time, j.Within})
	return true
}
