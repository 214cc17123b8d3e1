package verifier

import (
	"math"
	"testing"

	"github.com/routeproof/routeproof/internal/ops/status"
)

func TestBudgetIsSharedAmongRoutesWithTraffic(t *testing.T) {
	// Each route wants ten probes a second, of a budget of 100.
	for _, c := range []struct {
		watched, segments         int
		wantWatched, wantSegments float64
	}{{2, 3, 10, 10}, {2, 80, 10, 1}, {45, 1, 2, 10}, {50, 100, 1, 0.5}} {
		e := engine{budget: 100, depth: 128}
		add := func(n int, scope status.Scope, traffic bool) {
			for range n {
				e.live = append(e.live, &route{routeKey: routeKey{scope: scope}, wanted: 10, traffic: traffic, hops: []*hop{{}}})
			}
		}
		add(c.watched, status.Watched, true)
		add(c.segments, status.Segment, true)
		add(1000, status.Segment, false)
		e.shareBudget()
		watched, segment, idle := e.live[0], e.live[c.watched], e.live[len(e.live)-1]
		if math.Abs(watched.rate-c.wantWatched)+math.Abs(segment.rate-c.wantSegments) > 1e-9 || idle.fill != 0 {
			t.Errorf("%+v: rates %v and %v, and %d tickets for an idle route", c, watched.rate, segment.rate, idle.fill)
		}
	}
}
