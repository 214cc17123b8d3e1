package bench

import (
	"fmt"

	"github.com/routeproof/routeproof/internal/testbed/chart"
)

// Chart draws each result that has a target beside its baseline, as SVG.
func Chart(results []Result) string {
	var pairs []chart.Pair
	for _, r := range results {
		if r.Target != nil {
			pairs = append(pairs, chart.Pair{
				Title: r.Name, Values: [2]float64{r.Value, r.Baseline},
				Labels: [2]string{figure(r.Value) + " " + r.Unit, fmt.Sprintf("%s %s: %s", figure(r.Baseline), r.Unit, r.BaselineName)},
			})
		}
	}
	return chart.Bars("routeproof (blue) beside its baselines (grey), each pair to its own scale", pairs)
}
