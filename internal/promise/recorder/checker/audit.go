package checker

import (
	"fmt"
	"maps"
	"net/netip"
	"slices"
	"time"

	"github.com/routeproof/routeproof/internal/ops/status"
	"github.com/routeproof/routeproof/internal/promise/recorder/request"
	"github.com/routeproof/routeproof/internal/promise/route"
	"github.com/routeproof/routeproof/internal/promise/vpref"
)

const (
	keptCommitments = 64
	keptChecks      = 4 * MaxRanges
)

// An audit is what is known of one kind of promise from one neighbour.
type audit struct {
	session   Session
	terms     *vpref.Terms
	described []string
	recent    []*vpref.Commitment // oldest first
	// checks has the newest verification of each range, oldest first.
	checks []check
	// breaches has the zero prefix for one that is about the whole commitment.
	breaches map[netip.Prefix]breach
	// unconfirmed lists producers whose key we hold, and that the elector last excused.
	unconfirmed []uint32
	schedule
}

type check struct {
	Outcome
	within route.Range
	// covers says that a prefix in the range is kept unless it is in found.
	covers bool
	found  map[netip.Prefix]mark
}

type breach struct {
	kind     vpref.Kind
	at       time.Time
	text     string
	evidence *status.Attachment
}

func (a *audit) remember(c *vpref.Commitment) {
	a.recent = append(a.recent[max(0, len(a.recent)+1-keptCommitments):], c)
}

func (a *audit) latest() (at time.Time) {
	if len(a.recent) > 0 {
		at = a.recent[len(a.recent)-1].Time
	}
	return at
}

// interval is the neighbour's, as far as it shows.
func (a *audit) interval() time.Duration {
	if n := len(a.recent); n > 1 {
		return min(max(a.recent[n-1].Time.Sub(a.recent[n-2].Time), time.Second), time.Hour)
	}
	return time.Minute
}

// adopt takes the neighbour's present terms. What was verified under others no longer
// counts as kept, and a breach stands until a later verification.
func (a *audit) adopt(t *vpref.Terms) {
	if a.terms == nil || a.terms.Digest != t.Digest {
		a.terms, a.described, a.checks, a.schedule = t, t.Describe(), nil, schedule{}
	}
}

// enter puts a verification on record.
func (a *audit) enter(v *verification) {
	if v.whole && !v.overflow {
		maps.DeleteFunc(a.breaches, func(p netip.Prefix, b breach) bool {
			_, again := v.found[p]
			return !again && b.at.Before(v.Time) && (!p.IsValid() || v.Within.Contains(p)) &&
				(b.kind != unbacked || v.extended && !slices.Contains(v.Unconfirmed, v.in.Get(p).Source.Neighbour()))
		})
	}
	for p, m := range v.found {
		if open := a.breaches[p]; m.breach && !open.at.After(v.Time) && (open.kind != "" || len(a.breaches) < maxFindings) {
			b := breach{m.kind, v.Time, fmt.Sprintf("In its commitment of %s, AS%d broke its promise for %s (%s).", status.Stamp(v.Time), v.Neighbour, p, m.kind), nil}
			if i := slices.IndexFunc(v.Findings, func(f Finding) bool { return f.Prefix == p && f.Breach }); i >= 0 {
				b.text, b.evidence = v.Findings[i].Text, v.Findings[i].Evidence
			}
			if open.evidence != nil && open.kind == b.kind {
				b.text, b.evidence = open.text, open.evidence
			}
			a.breaches[p] = b
		}
	}
	if v.Policy == a.terms.Digest {
		a.add(check{v.Outcome, v.Within, v.whole && !v.overflow && v.found[netip.Prefix{}].kind == "", v.found})
	}
}

func (a *audit) add(c check) {
	if i := slices.IndexFunc(a.checks, func(old check) bool { return old.within == c.within }); i >= 0 {
		if a.checks[i].Committed.After(c.Committed) {
			return
		}
		a.checks = slices.Delete(a.checks, i, i+1)
	}
	a.checks = append(a.checks[max(0, len(a.checks)+1-keptChecks):], c)
	slices.SortStableFunc(a.checks, func(x, y check) int { return x.Committed.Compare(y.Committed) })
}

// worst returns a breach of those that match, one with evidence if any has it, and their number.
func (a *audit) worst(matches func(breach) bool) (prefix netip.Prefix, worst breach, n int) {
	for p, b := range a.breaches {
		if !matches(b) {
			continue
		}
		if n++; n == 1 || (b.evidence != nil) == (worst.evidence != nil) && route.Compare(p, prefix) < 0 || b.evidence != nil && worst.evidence == nil {
			prefix, worst = p, b
		}
	}
	return prefix, worst, n
}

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
