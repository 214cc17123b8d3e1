package recorder

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"math/rand/v2"
	"slices"
	"time"

	"github.com/routeproof/routeproof/internal/ops/status"
	"github.com/routeproof/routeproof/internal/promise/recorder/routelog"
	"github.com/routeproof/routeproof/internal/promise/route"
	"github.com/routeproof/routeproof/internal/promise/vpref"
)

const (
	// retryEvery is how soon a promise that is not kept is verified again, at the latest.
	retryEvery = 5 * time.Minute
	// maxVerifying ends a verification that a neighbour drags out.
	maxVerifying = 15 * time.Minute
	workers      = 2
)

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

// sample picks a commitment with a chance that the elector cannot foresee, and for sure
// after twice the mean time. It needs the lock.
func (r *recorder) sample(p *peer, a *audit, c vpref.Commitment, now time.Time) {
	cfg := r.config()
	every, waited := cfg.Verify.Every.Duration, now.Sub(a.sampled)+a.interval()/2
	// The elector will have left out a session that was in doubt on this side.
	if every == 0 || a.running > 0 || c.Time.Sub(p.doubted) < a.terms.Window {
		return
	}
	kept := r.verdict(p, a, now).State == status.Kept
	retry := !kept && waited >= min(retryEvery, a.interval()<<min(a.retries, 8)/2)
	if !retry && waited < 2*every && rand.Float64() >= float64(a.interval())/float64(every) { // math/rand/v2 is ChaCha8, seeded by the kernel
		return
	}
	if a.sampled, a.retries = now, a.retries+1; kept {
		a.retries = 0
	}
	for _, within := range cfg.ranges {
		j := job{peer: p, subject: subject{a.kind, c, within}, gossip: true, extended: cfg.Verify.Extended, sampled: a}
		if a.prompted(j, now); r.queue(j) {
			a.running++
		}
	}
}

// prompted reports whether a job is new, and within what bystanders may cause in an interval.
func (a *audit) prompted(j job, now time.Time) bool {
	a.prompts = slices.DeleteFunc(a.prompts, func(p prompt) bool { return now.Sub(p.at) > a.interval() })
	if len(a.prompts) >= 2*maxRanges || slices.ContainsFunc(a.prompts, func(p prompt) bool { return p.commitment.Equal(j.Time) && p.within == j.within }) {
		return false
	}
	a.prompts = append(a.prompts, prompt{now, j.Time, j.within})
	return true
}

// queue keeps half its room for our own schedule.
func (r *recorder) queue(j job) bool {
	if j.sampled == nil && len(r.jobs) > cap(r.jobs)/2 {
		return false
	}
	select {
	case r.jobs <- j:
		return true
	default:
		return false
	}
}

func (r *recorder) work(ctx context.Context) {
	for {
		select {
		case <-ctx.Done():
			return
		case j := <-r.jobs:
			r.verify(j.peer.ctx, j)
			if r.mu.Lock(); j.sampled != nil {
				j.sampled.running = max(j.sampled.running-1, 0)
			}
			r.mu.Unlock()
		}
	}
}

// verifyOnDemand verifies each kind of promise that a neighbour makes.
func (r *recorder) verifyOnDemand(ctx context.Context, req Request) (outcomes []Outcome, err error) {
	p := r.peer(req.Neighbour)
	if p == nil {
		return nil, fmt.Errorf("AS%d is not enrolled with this recorder; \"routeproof spider status\" lists those that are", req.Neighbour)
	}
	within, at := route.All(), req.At
	if req.Prefix.IsValid() {
		within = route.Subtree(req.Prefix.Masked())
	}
	if latest := time.Now().Add(time.Minute); at.IsZero() || at.After(latest) {
		at = latest
	} else if retention := r.config().Retention.Duration; time.Since(at) > retention {
		return nil, fmt.Errorf("%w: retention is %v", routelog.ErrNotRetained, retention)
	} else {
		at = at.Truncate(time.Second).Add(time.Second - time.Millisecond) // people give whole seconds
	}
	var missing error
	for _, kind := range slices.Sorted(maps.Keys(kinds)) {
		r.mu.Lock()
		promised := p.audits[kind] != nil
		r.mu.Unlock()
		if !promised && req.At.IsZero() {
			continue
		}
		if c, err := r.commitmentAt(ctx, p, kind, at); err != nil {
			missing = err
		} else {
			outcomes = append(outcomes, r.verify(ctx, job{peer: p, subject: subject{kind, c, within}, gossip: true, extended: req.Extended, asked: true}))
		}
	}
	switch {
	case outcomes != nil:
		return outcomes, nil
	case missing != nil:
		return nil, errors.New(missing.Error() + "; wait for one, or give another time")
	}
	return nil, fmt.Errorf("AS%d has sent no terms: it promises this network nothing, or its recorder has not connected", req.Neighbour)
}
