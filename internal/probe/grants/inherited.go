package grants

import "time"

// Nothing on a verifier's disk or in its memory shows that both were restored from a
// snapshot, and that their tuples have been used since. So each run fetches grants of
// its own, and turns to the ones that it inherits only when the portal gives it none.

const (
	// freeRestarts is how many inherited grants a link may have before each further one
	// delays a run's first grant by restartDelay. That bounds what a crash loop costs of the quota.
	freeRestarts = 32
	restartDelay = 5 * time.Second
)

// disown makes every grant an inherited one.
func (p *Pool) disown() {
	p.mu.Lock()
	defer p.mu.Unlock()
	for _, h := range p.grants {
		h.inherited = true
		h.doubtful.Store(true)
	}
	p.spared = true
	p.revocations++
}

// spare keeps the inherited grants out of use while there are enough other tuples, and reports whether there are.
func (p *Pool) spare(enough int) bool {
	p.mu.Lock()
	defer p.mu.Unlock()
	inherited := false
	for _, h := range p.grants {
		if inherited = inherited || h.inherited; h.usable() && !h.inherited {
			enough -= int(h.Len() - h.next)
		}
	}
	if enough <= 0 && inherited && !p.spared {
		p.revocations++ // some of theirs may be queued
	}
	p.spared = enough <= 0
	return p.spared
}

// inheritance counts the inherited grants that have tuples for a later time, and those tuples.
func (p *Pool) inheritance(later time.Time) (grants, tuples int) {
	p.mu.Lock()
	defer p.mu.Unlock()
	for _, h := range p.grants {
		if h.inherited && h.lasts(later) && h.next < h.Len() {
			grants, tuples = grants+1, tuples+int(h.Len()-h.next)
		}
	}
	return grants, tuples
}
