package sim

import (
	"math"
	"reflect"
	"strings"
	"testing"

	. "github.com/routeproof/routeproof/internal/testbed/testenv"
)

func TestEveryTargetHoldsOnRealPaths(t *testing.T) {
	o := Options{Seed: 1, Quick: true, Paths: Must(ReadPaths(Data(t, "mrt/quagga-updates.et-header.2015.gz")[0]))}
	for _, name := range Names() {
		t.Run(name, func(t *testing.T) {
			if name != "cost" { // it measures the heap
				t.Parallel()
			}
			o := o
			if testing.Short() && (name == "localization" || name == "bursts") {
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
	name := "detection"
	if testing.Short() {
		name = "false-alarms"
	}
	run := func(seed uint64) Report { return Must(Run(t.Context(), name, Options{Seed: seed, Quick: true})) }
	if first := run(1); !reflect.DeepEqual(first, run(1)) || reflect.DeepEqual(first, run(2)) {
		t.Error("the same seed must give the same results, and another must not")
	}
}
