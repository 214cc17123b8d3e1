package bench

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"syscall"
	"time"

	"github.com/routeproof/routeproof/internal/ops/status"
	"github.com/routeproof/routeproof/internal/testbed/lab"
)

const (
	// replyDelay is the shortest that a portal allows, so that the replies leave while the traffic runs.
	replyDelay = 100 * time.Millisecond
	// Daemons get wakeTime before a turn, for what fell due meanwhile, and replyTime after it.
	wakeTime, replyTime = 50 * time.Millisecond, 3 * replyDelay / 2
	// settleTime is past the deadline of a lab's last probes.
	settleTime = 1200 * time.Millisecond
)

// The share of its probes that must be answered for a comparison to count.
const (
	lossless = 0.99
	// A path that is driven as fast as it goes drops packets, and probes with them. Where the
	// drops are the verifier's own, it voids probes.
	saturated = 0.9
)

var errVoid = errors.New("the run is void")

// A setup is what runs on the routers of one lab.
type setup struct {
	name, title string
	// daemons run with the lab's configuration, and these lines more.
	daemons          bool
	verifier, prover string
	probeRate        float64
	// singles is set if the verifier is told to make no runs.
	singles bool
}

// A stage has a running lab for each setup. They take short turns, because a shared machine's
// speed drifts by a quarter within seconds. Daemons run only in their own lab's turn, so that
// their cost never falls on a baseline.
type stage struct {
	rigs map[*setup]*rig
	// usage is that of the daemons, under several comparisons' loads.
	usage figures
	err   error // the first failure; after it, every step does nothing
}

// withStage builds a stage for f, and removes it.
func withStage(ctx context.Context, turn time.Duration, setups []*setup, f func(*stage)) error {
	s := &stage{rigs: map[*setup]*rig{}, usage: figures{}}
	var build func(rest []*setup) error
	build = func(rest []*setup) error {
		if len(rest) == 0 {
			s.start()
			f(s)
			s.signal(syscall.SIGCONT, setups...) // or they could not stop
			return s.err
		}
		return withRig(ctx, "bench-"+rest[0].name, turn, func(r *rig) {
			if s.rigs[rest[0]] = r; rest[0] == empty {
				for _, attached := range r.attachEmpty() {
					defer attached.Close()
				}
			}
			if r.err == nil {
				r.err = build(rest[1:])
			}
		})
	}
	return build(setups)
}

func (s *stage) start() {
	var starting sync.WaitGroup
	for u, r := range s.rigs {
		starting.Go(func() {
			if r.startSink(); u.daemons {
				r.startDaemons(u.settings())
				r.try(func() error {
					_, err := r.Await(r.ctx, 10*time.Second, "runs to be on", func(route status.Route) bool { return route.Runs || u.singles })
					return err
				})
			}
		})
	}
	starting.Wait()
	for u := range s.rigs {
		s.signal(syscall.SIGSTOP, u)
	}
}

func (u *setup) settings() lab.Settings {
	verifier := u.verifier
	if u.singles {
		verifier += "\nruns = false"
	}
	return lab.Settings{ProbeRate: u.probeRate, Extra: map[string]string{"verifier": verifier, "prover": u.prover, "setup-server": fmt.Sprintf("reply_delay = %q", replyDelay)}}
}

// signal pauses or resumes daemons, and takes note of their labs' failures.
func (s *stage) signal(signal syscall.Signal, setups ...*setup) {
	for _, u := range setups {
		r := s.rigs[u]
		err := r.err
		for _, d := range daemons {
			if pid := r.PID(d[0], d[1]); pid != 0 {
				err = errors.Join(err, syscall.Kill(pid, signal))
			}
		}
		if s.err == nil && err != nil {
			s.err = fmt.Errorf("%s: %w", u.title, err)
		}
	}
}

// A tally is what a lab's verifier has counted.
type tally struct{ stamped, sent, valid, voided float64 }

// suffices reports whether probes flowed, and the given share of them was answered.
func (t tally) suffices(answered float64) bool {
	return t.sent > 0 && t.valid >= answered*t.sent && (answered == saturated || t.voided <= t.sent/10)
}

func (r *rig) status() (t tally, route status.Route) {
	r.try(func() error {
		s, err := r.Status(r.ctx)
		if route = lab.Route(s); err == nil && len(route.Provers) == 0 {
			err = fmt.Errorf("the route has no prover: %s", route.Reason)
		}
		if err == nil {
			p := route.Provers[0]
			t = tally{float64(s.Stamped), float64(p.Sent), float64(p.Valid), float64(p.Voided)}
		}
		return err
	})
	return t, route
}

// alternate gives each of some setups a turn in each round, and returns what their verifiers counted
// meanwhile. It fails unless each of those had the given share of its probes answered.
func (s *stage) alternate(rounds int, answered float64, setups []*setup, measure func(*setup, *rig)) map[*setup]tally {
	before := map[*setup]tally{}
	for turn := 0; turn < rounds*len(setups) && s.err == nil; turn++ {
		u := setups[turn%len(setups)]
		r := s.rigs[u]
		s.signal(syscall.SIGCONT, u)
		time.Sleep(wakeTime)
		if turn < len(setups) && u.daemons {
			before[u], _ = r.status()
		}
		if measure(u, r); u.daemons {
			time.Sleep(replyTime)
		}
		s.signal(syscall.SIGSTOP, u)
	}
	if s.err != nil {
		return nil
	}

	s.signal(syscall.SIGCONT, setups...)
	time.Sleep(settleTime)
	counted := map[*setup]tally{}
	for u, then := range before {
		r := s.rigs[u]
		now, route := r.status()
		t := tally{now.stamped - then.stamped, now.sent - then.sent, now.valid - then.valid, now.voided - then.voided}
		counted[u] = t
		if r.err == nil && (!t.suffices(answered) || route.Runs == u.singles) {
			s.err = fmt.Errorf("%s: %w: %.0f of %.0f probes were answered, %.0f more were voided, and runs is %v", u.title, errVoid, t.valid, t.sent, t.voided, route.Runs)
		}
	}
	s.signal(syscall.SIGSTOP, setups...)
	return counted
}

// report makes the results of a comparison, unless it has failed.
func (s *stage) report(results func() []Result) []Result {
	if s.err != nil {
		return nil
	}
	return results()
}
