package setupserver

import (
	"context"
	"maps"
	"net/http"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/routeproof/routeproof/internal/sys/clock"
	"github.com/routeproof/routeproof/internal/trust/portal"
	"github.com/routeproof/routeproof/setup-server/internal/store"
)

const (
	// settleTime is how long a change that no prover announced must last before watchers hear
	// of it. A prover that is killed with its portal hangs up too, and that is no last word.
	settleTime = 500 * time.Millisecond
	// linger is how long a portal that stops goes on serving, for the verifiers that were between two requests.
	linger = 500 * time.Millisecond
)

// watchers are the verifiers whose requests are held until the provers' health changes.
type watchers struct {
	changed signal
	// some is set once there has been one.
	some, stopping atomic.Bool

	mu   sync.Mutex
	told health
}

func sameHealth(a, b health) bool {
	return (a.online > 0) == (b.online > 0) && maps.Equal(a.unwatched, b.unwatched)
}

// tell wakes the watchers, if h is news.
func (w *watchers) tell(h health) {
	w.mu.Lock()
	defer w.mu.Unlock()
	if !sameHealth(h, w.told) {
		w.told = h
		w.changed.wake()
	}
}

// followHealth tells the watchers of routers that come, fall silent, or call another replica.
func (s *server) followHealth(ctx context.Context) {
	var before health
	clock.Every(ctx, settleTime, func() {
		if h, err := s.fleet.health(ctx); err == nil {
			if sameHealth(h, before) {
				s.watchers.tell(h)
			}
			before = h
		}
	})
}

// sayLastWords returns once the verifiers have had time to hear that the portal is stopping.
// A replica says nothing, since the others go on.
func (s *server) sayLastWords() {
	if s.store.Shared() {
		return
	}
	s.watchers.stopping.Store(true)
	if s.watchers.changed.wake(); s.watchers.some.Load() {
		time.Sleep(linger)
	}
}

// watch asks nothing of the database once it waits, so that thousands are answered at once.
func (s *server) watch(r *http.Request, c caller) (portal.Health, error) {
	known, err := readBody[portal.Health](r)
	if err != nil {
		return known, err
	}
	s.watchers.some.Store(true)
	ctx, changed := r.Context(), s.watchers.changed.next()
	held, err := s.store.Holdings(ctx, c.Name, c.by.Now)
	if err != nil {
		return known, err
	}
	predecessors := predecessorsOf(held)
	current := func() (portal.Health, error) {
		h, err := s.fleet.health(ctx)
		return portal.Health{Online: h.online > 0, Unwatched: h.unwatchedOf(predecessors), Stopping: s.watchers.stopping.Load()}, err
	}
	if now, err := current(); err != nil || !now.Equal(known) {
		return now, err
	}
	clock.Pause(ctx, portal.WatchWait, changed)
	return current()
}

// predecessorsOf returns the only neighbours that the holder of some grants may learn about.
func predecessorsOf(held []store.Holding) (all []uint32) {
	for _, h := range held {
		all = append(all, h.Predecessor)
	}
	slices.Sort(all)
	return slices.Clone(slices.Compact(all))
}

// leave takes a prover's word that it is stopping.
func (s *server) leave(r *http.Request, c caller) (struct{}, error) {
	if err := s.fleet.leave(r.Context(), c.Name); err != nil {
		return struct{}{}, err
	}
	h, err := s.fleet.health(r.Context())
	if err == nil {
		s.watchers.tell(h)
	}
	return struct{}{}, err
}
