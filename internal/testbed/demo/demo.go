//go:build linux

// Package demo shows a route verified, diverted and restored, in a lab of its own.
package demo

import (
	"context"
	"errors"
	"fmt"
	"io"
	"slices"
	"time"

	"github.com/routeproof/routeproof/internal/ops/status"
	"github.com/routeproof/routeproof/internal/testbed/lab"
)

const stepLimit = 20 * time.Second

// A Result is what the demo saw.
type Result struct {
	Healthy   status.Route `json:"healthy"`
	Alert     status.Route `json:"alert"`
	Recovered status.Route `json:"recovered"`
	// DetectedAfter is the time from the diversion to the alert, in seconds.
	DetectedAfter float64 `json:"detected_after"`
	// DivertedPackets reached the destination through x.
	DivertedPackets uint64 `json:"diverted_packets"`
}

// Run draws the demo on out, in place if that is a terminal. It returns an
// error unless every step had the right outcome, and leaves nothing behind.
func Run(ctx context.Context, out io.Writer, terminal bool) (r Result, err error) {
	s := &screen{out: out, terminal: terminal}
	err = lab.With("demo", func(l *lab.Lab) (err error) {
		s.say("Building seven network namespaces, with real XDP programs, daemons and traffic...")
		if err := errors.Join(lab.Sweep(), l.Build()); err != nil {
			return err
		}
		if err := l.Launch(ctx, lab.Settings{Traffic: true}); err != nil {
			return err
		}
		if r, err = play(ctx, l, s); err == nil {
			s.alert(r)
		}
		return err
	})
	return r, err
}

func play(ctx context.Context, l *lab.Lab, s *screen) (r Result, err error) {
	// watch shows the route until it has been in a state for a while.
	watch := func(state status.State, linger time.Duration) (route status.Route, took time.Duration, err error) {
		start := time.Now()
		route, err = l.Await(ctx, stepLimit, "the route to be "+string(state), func(route status.Route) bool {
			if route.State != state {
				took = time.Since(start)
			}
			done := route.State == state && time.Since(start) >= took+linger
			s.rates(route, time.Since(start), done)
			return done
		})
		return route, took, err
	}

	s.step("1. The route is healthy", "Probes hide in the IP ID of ordinary traffic. Each AS on the path answers its own.", honestPath)
	if r.Healthy, _, err = watch(status.OK, 3*time.Second); err != nil {
		return r, err
	}

	s.step("2. AS64497 quietly diverts the traffic", "BGP still advertises the old path, and the traffic still arrives.", divertedPath)
	if err := l.SetFault(ctx, lab.Fault{Kind: "divert", Share: 1}); err != nil {
		return r, err
	}
	var took time.Duration
	if r.Alert, took, err = watch(status.Faulty, 2*time.Second); err != nil {
		return r, err
	}
	r.DetectedAfter = took.Round(100 * time.Millisecond).Seconds()
	if r.DivertedPackets, err = l.Received("dst", "x"); err != nil {
		return r, err
	}
	if want := []uint32{lab.ASN["e"], lab.ASN["r"]}; !slices.Equal(r.Alert.Suspects, want) || r.DivertedPackets < 1000 {
		return r, fmt.Errorf("the alert blames %v after %d diverted packets, but the fault lies between %v", r.Alert.Suspects, r.DivertedPackets, want)
	}

	s.step("3. AS64497 goes back to the advertised path", "The alert clears once the recovery has lasted.", honestPath)
	if err := l.SetFault(ctx, lab.Fault{Kind: "none", Share: 1}); err != nil {
		return r, err
	}
	r.Recovered, _, err = watch(status.OK, 0)
	return r, err
}
