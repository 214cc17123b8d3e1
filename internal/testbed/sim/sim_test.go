package sim

import (
	"math"
	"math/rand/v2"
	"reflect"
	"strings"
	"testing"
	"time"

	"github.com/routeproof/routeproof/internal/probe/engine"
	. "github.com/routeproof/routeproof/internal/testbed/testenv"
)

func TestEveryTargetHoldsOnRealPaths(t *testing.T) {
	o := Options{Seed: 1, Quick: true, Paths: Must(ReadPaths(Data(t, "mrt/quagga-updates.et-header.2015.gz")[0]))}
	for _, name := range Names() {
		if name == "hiding" || name == "time-to-alert" { // a thin run of these says little, so they have tests of their own
			continue
		}
		t.Run(name, func(t *testing.T) {
			if name != "cost" { // it measures the heap
				t.Parallel()
			}
			o := o
			if o.thinning = map[string]int{"clusters": 30}[name]; testing.Short() && (name == "localization" || name == "bursts") {
				o.thinning = 5
			}
			r := Must(Run(t.Context(), name, o))
			for _, row := range r.Rows {
				if row.Met != nil && !*row.Met || math.IsNaN(row.Value) {
					t.Errorf("%+v", row)
				}
			}
			// Each experiment must be able to show what it looks for.
			value := func(i int) float64 { return r.Rows[i].Value }
			switch {
			case name == "figure2" && (math.Abs(value(0)-0.883) > 0.015 || math.Abs(value(1)-0.975) > 0.01 || !strings.Contains(r.Chart, "15% dropped")),
				name == "false-alarms" && value(4) == 0,
				name == "bursts" && (value(0) == 0 || value(2) > 0),
				name == "churn" && value(3) == 0,
				name == "detection" && value(0) < 0.9,
				name == "cost" && (value(1) < 1 || value(1) > 3):
				t.Error(r.Text())
			}
		})
	}
}

func TestTheSeedDecides(t *testing.T) {
	name, thinning := "detection", 1
	if testing.Short() {
		name, thinning = "false-alarms", 4
	}
	run := func(seed uint64) Report {
		return Must(Run(t.Context(), name, Options{Seed: seed, Quick: true, thinning: thinning}))
	}
	if first := run(1); !reflect.DeepEqual(first, run(1)) || reflect.DeepEqual(first, run(2)) {
		t.Error("the same seed must give the same results, and another must not")
	}
}

func TestASmallDiversionOfACleanPathAlertsInTime(t *testing.T) {
	t.Parallel()
	s := &study{ctx: t.Context(), random: rand.New(rand.NewPCG(1, 2))}
	for _, c := range []struct{ share, seconds float64 }{{0.15, 60}, {0.05, 300}} {
		for _, m := range []model{labFlows, heavyTails} {
			if row := s.alertTimes(m.name, m, clean, c.share, 2*time.Minute, 4); row.Value > c.seconds {
				t.Errorf("%v of the flows: %+v", c.share, row)
			}
		}
	}
}

func TestTheSearchFindsWhatALaxToleranceLeavesHidden(t *testing.T) {
	t.Parallel()
	o := engine.Defaults()
	o.ProbeRate, o.Verdict.Loss = 1, 0.1
	o.Verdict.OwnHistory = false
	s := search{random: rand.New(rand.NewPCG(1, 2)), model: singleProbes, settings: settings(o, engine.FeedBudget), history: time.Minute}
	if s.climb(strategy{choice: byFlow, period: time.Minute}, 0.3); s.hidden < 0.28 || s.hidden > 0.65 {
		t.Errorf("%v hidden, in %d tries", s.hidden, s.tries)
	}
}
