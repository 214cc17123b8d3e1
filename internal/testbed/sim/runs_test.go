package sim

import (
	"math"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/routeproof/routeproof/internal/ops/status"
	"github.com/routeproof/routeproof/internal/probe/engine"
)

// strip has the AS at a place divert the packets that pick accepts, but no head.
func strip(p *path, place int, pick func(*packet) bool) {
	p.adversaries = []adversary{{place: place, move: Drop, picks: func(k *packet) bool { return k.inside && pick(k) }}}
}

func TestATransitThatTakesFromRunsIsNamed(t *testing.T) {
	for name, c := range map[string]struct {
		pick   func(*packet) bool
		within time.Duration
		kind   status.AlertKind
	}{
		"all but the heads":      {func(*packet) bool { return true }, 15 * time.Second, status.RouteFault},
		"a third of each run":    {func(k *packet) bool { return k.chance < 0.33 }, 30 * time.Second, status.RouteFault},
		"a tenth of each run":    {func(k *packet) bool { return k.chance < 0.1 }, 90 * time.Second, status.PacketLoss},
		"the runs of some flows": {func(k *packet) bool { return k.lot < 0.09 }, 2 * time.Minute, status.RouteFault},
	} {
		t.Run(name, func(t *testing.T) {
			v, p := verified(t, bulkFlows, 1, 2, 3)
			strip(p, 1, c.pick)
			v.runUntil(c.within, func() bool { return len(v.notices) > 0 && v.notices[len(v.notices)-1].Kind == c.kind })
			v.wantBlame(2)
			v.notices = v.notices[max(0, len(v.notices)-1):]
			v.awaitNotice(0, c.kind, 2, 3)
			v.run(time.Minute)
			if r := v.route(); math.Abs(r.Affected.Estimate-p.divertedShare()) > 0.05 || !strings.Contains(r.Reason, "bursts") {
				t.Errorf("%.2f of the bytes were diverted; the status has %+v: %s", p.divertedShare(), r.Affected, r.Reason)
			}
			p.adversaries = nil
			v.await(2*time.Minute, status.OK)
		})
	}
}

func TestAFewLongRunsAmongSinglePacketsAreNoHidingPlace(t *testing.T) {
	video := model{"a video stream beside single packets", 780, func() *traffic {
		t := newTraffic(2, 0, func(i int) ([]uint16, float64) {
			return largePackets, []float64{480, 300}[i]
		})
		t.flows[0].run = 45
		return t
	}}
	v, p := verified(t, video, 1, 2)
	strip(p, 0, func(k *packet) bool { return k.chance < 0.5 })
	if !v.runUntil(2*time.Minute, func() bool { return v.route().Fault == status.Loss }) {
		t.Fatalf("%.0f%% of the bytes were diverted, and it is %s: %s", 100*p.divertedShare(), v.route().State, v.route().Reason)
	}
	v.wantBlame(1)
}

func TestRunsThatReachAProverByADetourDoNotMakeItSilent(t *testing.T) {
	v, p := verified(t, bulkFlows, 1, 2, 3)
	p.adversaries = []adversary{{place: 0, move: Insert, picks: func(k *packet) bool { return k.inside }}}
	v.awaitNotice(20*time.Second, status.RouteFault, 1, 2)
}

func TestMildLossOfHeadsHidesNoStrippedRuns(t *testing.T) {
	v, p := verified(t, bulkFlows, 1, 2, 3)
	p.congestion, p.congested = 0.05, 1
	v.run(5 * time.Minute)
	paged := slices.ContainsFunc(v.notices, func(a status.Alert) bool { return a.Kind == status.RouteFault })
	if r := v.route(); paged || r.Fault != status.LosesPackets || math.Abs(r.Affected.Estimate-0.05) > 0.02 {
		t.Fatalf("a full link gave %+v, and %+v", v.route().Affected, v.notices)
	}
	strip(p, 0, func(*packet) bool { return true })
	if !v.runUntil(30*time.Second, func() bool { return v.route().Fault == status.Loss }) {
		t.Fatalf("%s: %s", v.route().Fault, v.route().Reason)
	}
}

func TestRunsAtTheToleranceRaiseNothing(t *testing.T) {
	p := bulkFlows.on(atTolerance(1, 2, 3))
	v := start(t, defaultSettings(), []uint32{3}, p)
	if v.run(time.Hour); v.faults > 0 || len(v.notices) > 0 || !v.route().Runs {
		t.Errorf("%d faults, runs %t: %+v", v.faults, v.route().Runs, v.notices)
	}
}

func TestWhatOurQueueTakesFromRunsIsOurs(t *testing.T) {
	v, p := verified(t, bulkFlows, 1, 2)
	p.bias = func(k *packet) float64 { return map[bool]float64{true: 0.08}[k.inside] }
	v.runUntil(4*time.Minute, func() bool {
		if v.now-v.links.At >= time.Second {
			v.links = &engine.Links{At: v.now, Dropping: map[string]engine.Drops{"up0": {Share: 0.08, ClassShare: 0.08, PerSecond: 8000, MeanLength: 1500}}}
		}
		return false
	})
	if v.wantBlame(0); v.faults > 0 || v.report.Voided["own_queue"] < 200 {
		t.Errorf("%d faults; voided %v", v.faults, v.report.Voided)
	}
}

func TestRunsNeedEveryProverAndEndWithoutBlame(t *testing.T) {
	v, _ := verified(t, bulkFlows, 1, 2, 3)
	if !v.route().Runs {
		t.Fatal("no runs, although every prover follows them")
	}
	v.provers[2].released = true
	if v.run(time.Minute); v.route().Runs || v.route().State != status.OK {
		t.Fatalf("runs %t, %s: %s", v.route().Runs, v.route().State, v.route().Reason)
	}
	v.wantQuiet("terms_changed")
	v.provers[2].released = false
	if v.run(5 * time.Minute); v.route().Runs {
		t.Error("runs came back at once, so a prover could void probes at will")
	}
	if v.run(5 * time.Minute); !v.route().Runs {
		t.Error("runs never came back")
	}
}

func TestRunsCanBeTurnedOff(t *testing.T) {
	o := engine.Defaults()
	o.Runs = false
	p := bulkFlows.on(clean(1, 2))
	v := start(t, settings(o, engine.FeedBudget), p.ases, p)
	if v.await(15*time.Second, status.OK).Runs || v.stamper.routes[1].plan.Runs {
		t.Error("the route has runs")
	}
}
