package sim

import (
	"fmt"
	"math"
	"time"

	"github.com/routeproof/routeproof/internal/ops/status"
	"github.com/routeproof/routeproof/internal/probe/engine"
	"github.com/routeproof/routeproof/internal/probe/pace"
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

// A detection is the means over the runs that alerted.
type detection struct {
	probes  float64 // from the start of a diversion until a test rejects
	seconds float64 // until the operator is told
	alerted int
}

// detect diverts a share of flows at AS1, for up to a limit, with a prover in AS2.
func (s *study) detect(newPath func(...uint32) *path, share float64, runs int, limit time.Duration) (d detection) {
	for range runs {
		p := newPath(1, 2)
		v := newVerifier(s.random, defaultSettings(), []uint32{2}, p)
		v.run(time.Minute)
		start := v.now
		p.adversaries = []adversary{{place: 0, move: Drop, share: share}}
		v.run(deadline)
		before := v.route().Provers[0].Sent
		v.runUntil(limit, func() bool { return v.route().State != status.OK })
		probes := v.route().Provers[0].Sent - before
		if v.runUntil(start+limit-v.now, func() bool { return len(v.notices) > 0 }) {
			d = detection{d.probes + float64(probes), d.seconds + (v.now - start).Seconds(), d.alerted + 1}
		}
	}
	n := float64(max(d.alerted, 1))
	return detection{d.probes / n, d.seconds / n, d.alerted}
}

func (s *study) detection() {
	alpha := verdict.Alpha(defaults.FalseAlarmsPerYear, pace.Overshoot*engine.FeedBudget)
	ours, bound, alert := chart.Line{Name: "routeproof"}, chart.Line{Name: "information bound"}, chart.Line{Name: "with deadline and hold"}
	for _, share := range []float64{1, 0.7, 0.5, 0.3, 0.15, 0.1, 0.05} {
		d := s.detect(atTolerance, share, s.trials(400), 24*time.Hour)
		probes, seconds := d.probes, d.seconds
		least := math.Log(1/alpha) / stats.KL(expectedRate*(1-share), expectedRate)
		s.add(Row{
			Name: fmt.Sprintf("%.0f%% of flows diverted", 100*share), Value: probes / least, Unit: "× the bound",
			Note: fmt.Sprintf("%.0f probes, bound %.0f; alert after %.0f s", probes, least, seconds),
		}.atMost(1.5))
		ours.Points, bound.Points = append(ours.Points, [2]float64{100 * share, probes / probeRate}), append(bound.Points, [2]float64{100 * share, least / probeRate})
		alert.Points = append(alert.Points, [2]float64{100 * share, seconds})
	}
	// On a clean path, a diversion must first use up the tolerance.
	for _, share := range []float64{1, 0.5, 0.15, 0.1} {
		runs := s.trials(100)
		d := s.detect(clean, share, runs, 15*time.Minute)
		row := Row{Name: fmt.Sprintf("%.0f%% of flows diverted, on a clean path", 100*share), Value: 100 * float64(d.alerted) / float64(max(runs, 1)), Unit: "% alert", Note: "within 15 minutes"}
		if d.alerted > 0 {
			row.Note += fmt.Sprintf("; after %.0f s", d.seconds)
		}
		s.add(row)
	}
	s.Chart = chart.Plot{
		Title: "Mean time to detect a diversion, on a path at its tolerance", X: "% of flows diverted", Y: "seconds", LogY: true,
		Lines: []chart.Line{alert, ours, bound},
	}.SVG()
}
