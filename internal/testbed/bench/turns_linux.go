package bench

import (
	"context"
	"errors"
	"syscall"
	"time"

	"github.com/routeproof/routeproof/internal/testbed/lab"
)

// turnLength is short because a shared machine's speed drifts by a quarter within seconds.
const turnLength = 200 * time.Millisecond

// The set-ups that take turns.
const (
	bare     = "bare"
	empty    = "empty"
	product  = "product"
	unpadded = "unpadded"
	// paused is the product's lab with its daemons left stopped.
	paused = "paused"
)

// A stage has a running lab for each set-up. Daemons run only in their own lab's
// turn, so that their cost never falls on a baseline.
type stage map[string]*rig

// withStage builds a stage for f, and removes it.
func withStage(ctx context.Context, f func(stage) error) error {
	s := stage{}
	var build func(kinds ...string) error
	build = func(kinds ...string) error {
		if len(kinds) == 0 {
			s[paused] = s[product]
			return f(s)
		}
		return withRig(ctx, "bench-"+kinds[0], turnLength, func(r *rig) {
			s[kinds[0]] = r
			r.run(kinds[0], func() {
				r.try(func() error { return r.signalDaemons(syscall.SIGSTOP) })
				r.try(func() error { return build(kinds[1:]...) })
				r.err = errors.Join(r.err, r.signalDaemons(syscall.SIGCONT))
			})
		})
	}
	return build(bare, empty, product, unpadded)
}

// run runs f under one of the set-ups.
func (r *rig) run(kind string, f func()) {
	switch kind {
	case bare:
		r.bare(f)
	case empty:
		r.empty(f)
	case unpadded:
		r.product(lab.Settings{Extra: map[string]string{"verifier": "hide_timing = false"}}, f)
	default:
		r.product(lab.Settings{}, f)
	}
}

func (r *rig) signalDaemons(signal syscall.Signal) (err error) {
	for _, d := range daemons {
		if pid := r.PID(d[0], d[1]); pid != 0 {
			err = errors.Join(err, syscall.Kill(pid, signal))
		}
	}
	return err
}

// alternate gives each of some set-ups a number of turns.
func (s stage) alternate(turns int, kinds []string, measure func(kind string, r *rig)) error {
	for turn := range turns * len(kinds) {
		kind := kinds[turn%len(kinds)]
		r := s[kind]
		if kind != paused {
			r.try(func() error { return r.signalDaemons(syscall.SIGCONT) })
		}
		time.Sleep(turnLength / 10) // for the daemons to do what fell due meanwhile
		measure(kind, r)
		if r.try(func() error { return r.signalDaemons(syscall.SIGSTOP) }); r.err != nil {
			return r.err
		}
	}
	return nil
}

// smallPackets measures the rate of 64-byte packets. Padding turns itself off at
// that rate, but not within turns this short.
func (f figures) smallPackets(s stage, turns int) error {
	return s.alternate(turns, []string{empty, unpadded}, func(kind string, r *rig) {
		f.add(kind+" small", r.send(smallLoad).PacketsPerSecond/1e3)
	})
}
