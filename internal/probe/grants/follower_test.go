package grants

import (
	"context"
	"errors"
	"log/slog"
	"slices"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/routeproof/routeproof/internal/sys/clock"
	"github.com/routeproof/routeproof/internal/trust/portal"
)

func TestWhatAPortalLastSaidStands(t *testing.T) {
	w := newWorld()
	w.provers = 0
	r := w.start(t, memoryDisk{})
	asked := r.monotonic
	w.down = true
	r.last(time.Minute)
	if n := r.TakeNews(); !n.Offline || n.Online || !n.Asks || n.Answered != asked {
		t.Errorf("%+v", n)
	}
	w.offline = true
	r.Connect(w, 0)
	if n := r.TakeNews(); n.Offline || n.Asks || n.Answered != 0 {
		t.Errorf("once it is no longer asked: %+v", n)
	}
}

// A script is a portal whose answers a test chooses, in the time of a synctest bubble.
type script struct {
	*world
	status func(context.Context) error
	watch  func(context.Context) (portal.Health, error) // nil for a released portal

	mu             sync.Mutex
	polls, watches int
}

func (s *script) Status(ctx context.Context) (portal.Status, error) {
	s.mu.Lock()
	s.polls++
	s.mu.Unlock()
	return portal.Status{Info: s.info(), ProversOnline: 1, Watchable: s.watch != nil}, s.status(ctx)
}

func (s *script) Watch(ctx context.Context, _ portal.Health) (portal.Health, error) {
	s.mu.Lock()
	s.watches++
	s.mu.Unlock()
	return s.watch(ctx)
}

func (s *script) counts() (polls, watches int) {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.polls, s.watches
}

// follow runs a follower as the daemon does. Its monotonic clock begins at an hour.
func (s *script) follow(t *testing.T) *Issuer {
	s.world = newWorld()
	issuer, zero := NewIssuer(2, nil), time.Now().Add(-time.Hour)
	issuer.Connect(s, 0)
	f := NewFollower(issuer, returnAddress, Clock{time.Now, func() time.Duration { return time.Since(zero) }, clock.Sleep}, slog.New(slog.DiscardHandler))
	var running sync.WaitGroup
	running.Go(func() { f.Watch(t.Context()) })
	running.Go(func() { clock.Every(t.Context(), FollowEvery, func() { f.Follow(t.Context()) }) })
	t.Cleanup(running.Wait)
	return issuer
}

func answers(context.Context) error { return nil }

func TestAHungPollGivesWayOnceAVerdictWaits(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := new(script)
		s.status = func(ctx context.Context) error {
			if polls, _ := s.counts(); polls == 2 || polls == 3 {
				<-ctx.Done()
			}
			return ctx.Err()
		}
		issuer := s.follow(t)
		time.Sleep(PollCalm + 8*time.Second)
		if polls, _ := s.counts(); polls != 2 {
			t.Fatalf("%d polls at rest, where a slow portal has time", polls)
		}
		issuer.Urgent.Store(true)
		time.Sleep(time.Second)
		if polls, _ := s.counts(); polls != 3 {
			t.Errorf("%d polls a second later", polls)
		}
		time.Sleep(2 * time.Second)
		if n := issuer.TakeNews(); n.Answered < time.Hour+PollCalm {
			t.Errorf("three seconds later: %+v", n)
		}
	})
}

func TestLastWordsAreHeardBetweenPolls(t *testing.T) {
	for _, words := range []portal.Health{{}, {Online: true, Stopping: true}, {Online: true, Unwatched: []uint32{1}}} {
		synctest.Test(t, func(t *testing.T) {
			gone := time.Now().Add(5 * time.Second)
			s := &script{
				status: func(context.Context) error {
					if time.Now().Before(gone) {
						return nil
					}
					return errors.New("refused")
				},
				watch: func(context.Context) (portal.Health, error) { time.Sleep(time.Until(gone)); return words, nil },
			}
			issuer := s.follow(t)
			time.Sleep(time.Minute)
			n := issuer.TakeNews()
			if n.Offline == words.Online || n.Stopping != words.Stopping || !slices.Equal(n.Unwatched, words.Unwatched) || words.Stopping && n.Answered != time.Hour+5*time.Second {
				t.Errorf("after %+v: %+v", words, n)
			}
		})
	}
}

func TestNoPortalMakesTheWatchSpin(t *testing.T) {
	for name, c := range map[string]struct {
		watch          func(context.Context) (portal.Health, error)
		polls, watches int // the most in a minute
	}{
		"released":        {nil, 7, 0},
		"refuses":         {func(context.Context) (portal.Health, error) { return portal.Health{}, errors.New("refused") }, 7, 7},
		"does not wait":   {func(context.Context) (portal.Health, error) { return portal.Health{Online: true}, nil }, 7, 301},
		"always has news": {func(context.Context) (portal.Health, error) { return portal.Health{}, nil }, 301, 301},
	} {
		synctest.Test(t, func(t *testing.T) {
			s := &script{status: answers, watch: c.watch}
			s.follow(t)
			time.Sleep(time.Minute)
			if polls, watches := s.counts(); polls > c.polls || watches > c.watches {
				t.Errorf("%s: %d polls and %d watches", name, polls, watches)
			}
		})
	}
}
