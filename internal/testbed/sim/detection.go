package sim

import (
	"fmt"
	"math"
	"time"

	"github.com/routeproof/routeproof/internal/probe/stats"
	"github.com/routeproof/routeproof/internal/probe/verdict"
	"github.com/routeproof/routeproof/internal/testbed/chart"
)

// figure2 draws the paper's trade-off for 100 probes at a response rate of 0.9,
// and checks its worked example against simulated tests.
func (s *study) figure2() {
	const probes, rate = 100, 0.9
	plot := chart.Plot{Title: "One test of 100 probes at a response rate of 0.9", X: "chance of a false alarm", Y: "chance of detecting the fault"}
	for _, drop := range []float64{0.05, 0.1, 0.15, 0.2} {
		line := chart.Line{Name: fmt.Sprintf("%.0f%% dropped", 100*drop)}
		for k := 60; k <= 88; k++ {
			line.Points = append(line.Points, [2]float64{stats.CDF(k, probes, rate), stats.CDF(k, probes, rate*(1-drop))})
		}
		plot.Lines = append(plot.Lines, line)
	}
	s.Chart = plot.SVG()

	for _, alpha := range []float64{0.01, 0.05} {
		threshold, tests, caught := stats.Threshold(probes, rate, alpha), s.trials(100_000), 0
		for range tests {
			valid := 0
			for range probes {
				if s.random.Float64() < rate*0.85 {
					valid++
				}
			}
			if valid <= threshold {
				caught++
			}
		}
		s.add(Row{
			Name: fmt.Sprintf("power at alpha %v, 15%% dropped", alpha), Value: float64(caught) / float64(max(tests, 1)),
			Note: fmt.Sprintf("threshold %d; exactly %.3f", threshold, stats.CDF(threshold, probes, rate*0.85)),
		})
	}
}

// probesToReject returns the mean probes from the start of a diversion until a
// test rejects, and the mean time until the alert.
func (s *study) probesToReject(test *verdict.Test, share float64, runs int) (probes, seconds float64) {
	for range runs {
		// The prover is one AS behind the adversary.
		v := newVerifier(atTolerance(s.random), oneHop, test, defaultHold)
		v.places[0] = 1
		v.run(time.Minute)
		start, hop := v.now, v.route.Hops[0]
		v.adversaries = []adversary{{place: 0, move: Drop, share: share}}
		v.run(deadline)
		before := v.last.Provers[0].Sent
		for !hop.Troubled() && v.now < 24*time.Hour {
			v.advance()
		}
		probes += float64(v.last.Provers[0].Sent-before) / float64(runs)
		v.runUntilAlert(24 * time.Hour)
		seconds += (v.now - start).Seconds() / float64(runs)
	}
	return probes, seconds
}

func (s *study) detection() {
	alpha := verdict.Alpha(1, 2000)
	ours, bound, alert := chart.Line{Name: "routeproof"}, chart.Line{Name: "information bound"}, chart.Line{Name: "with deadline and hold"}
	for _, share := range []float64{1, 0.7, 0.5, 0.3, 0.15, 0.1, 0.05} {
		probes, seconds := s.probesToReject(defaultTest, share, s.trials(400))
		least := math.Log(1/alpha) / stats.KL(expectedRate*(1-share), expectedRate)
		s.add(Row{
			Name: fmt.Sprintf("%.0f%% of flows diverted", 100*share), Value: probes / least, Unit: "× the bound",
			Note: fmt.Sprintf("%.0f probes, bound %.0f; alert after %.0f s", probes, least, seconds),
		}.atMost(1.5))
		ours.Points, bound.Points = append(ours.Points, [2]float64{100 * share, probes / probeRate}), append(bound.Points, [2]float64{100 * share, least / probeRate})
		alert.Points = append(alert.Points, [2]float64{100 * share, seconds})
	}
	s.Chart = chart.Plot{
		Title: "Mean time to detect a diversion, at ten probes a second", X: "% of flows diverted", Y: "seconds", LogY: true,
		Lines: []chart.Line{alert, ours, bound},
	}.SVG()
}
