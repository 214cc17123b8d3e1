package engine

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
		var live []*route
		add := func(n int, scope status.Scope, traffic bool) {
			for range n {
				live = append(live, &route{routeKey: routeKey{scope: scope}, pacing: pacing{wanted: 10, traffic: traffic}, targets: []*hop{{}}})
			}
		}
		add(c.watched, status.Watched, true)
		add(c.segments, status.Segment, true)
		add(1000, status.Segment, false)
		shareBudget(live, 100, 128)
		watched, segment, idle := live[0], live[c.watched], live[len(live)-1]
		if math.Abs(watched.rate-c.wantWatched)+math.Abs(segment.rate-c.wantSegments) > 1e-9 || idle.fill != 0 {
			t.Errorf("%+v: rates %v and %v, and %d tickets for an idle route", c, watched.rate, segment.rate, idle.fill)
		}
	}
}
