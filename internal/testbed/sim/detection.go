package sim

import (
	"fmt"
	"maps"
	"math"
	"slices"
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

// detect diverts a share of flows at AS1, for up to a limit, with a prover in AS2, on a path at its tolerance.
func (s *study) detect(share float64, runs int, limit time.Duration) (d detection) {
	for range runs {
		p := atTolerance(1, 2)
		v := newVerifier(s.random, defaultSettings(), []uint32{2}, p)
		v.run(time.Minute)
		start := v.now
		p.adversaries = []adversary{{place: 0, move: Drop, share: share}}
		v.run(deadline)
		before := v.route().Provers[0].Sent
		v.runUntil(limit, func() bool { return v.route().State != status.OK || v.warned })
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
		d := s.detect(share, s.trials(400), 24*time.Hour)
		probes, seconds := d.probes, d.seconds
		least := math.Log(1/alpha) / stats.KL(expectedRate*(1-share), expectedRate)
		s.add(Row{
			Name: fmt.Sprintf("%.0f%% of flows diverted", 100*share), Value: probes / least, Unit: "× the bound",
			Note: fmt.Sprintf("%.0f probes, bound %.0f; alert after %.0f s", probes, least, seconds),
		}.atMost(1.5))
		ours.Points, bound.Points = append(ours.Points, [2]float64{100 * share, probes / probeRate}), append(bound.Points, [2]float64{100 * share, least / probeRate})
		alert.Points = append(alert.Points, [2]float64{100 * share, seconds})
	}
	s.Chart = chart.Plot{
		Title: "Mean time to detect a diversion, on a path at its tolerance", X: "% of flows diverted", Y: "seconds", LogY: true,
		Lines: []chart.Line{alert, ours, bound},
	}.SVG()
}

// timeToAlert measures what an operator sees: how soon the first notice comes, and of which kind.
func (s *study) timeToAlert() {
	const short, long = 2 * time.Minute, 30 * time.Minute
	for _, c := range []struct {
		share  float64
		target time.Duration
	}{{1, 0}, {0.5, 0}, {0.15, time.Minute}, {0.05, 5 * time.Minute}} {
		for _, m := range []model{labFlows, heavyTails, singleProbes} {
			name := fmt.Sprintf("%.0f%% of flows, %s, ", 100*c.share, m.name)
			for _, history := range []time.Duration{short, long} {
				if runs := s.trials(20); c.target > 0 {
					s.add(s.alertTimes(name+fmt.Sprint("clean for ", history), m, clean, c.share, history, runs).atMost(c.target.Seconds()))
				} else if history == short {
					s.add(s.alertTimes(name+fmt.Sprint("clean for ", history), m, clean, c.share, history, runs))
				}
			}
			s.add(s.alertTimes(name+fmt.Sprint("at the tolerance for ", short), m, atTolerance, c.share, short, s.trials(20)))
		}
	}
}

// alertTimes has the mean time to the first notice. A run that has none counts as the limit.
func (s *study) alertTimes(name string, m model, newPath func(...uint32) *path, share float64, history time.Duration, runs int) Row {
	const limit = 15 * time.Minute
	var sum, slowest time.Duration
	kinds := map[string]int{}
	for range runs {
		p := m.on(newPath(1, 2))
		v := newVerifier(s.random, defaultSettings(), []uint32{2}, p)
		v.run(history)
		start, kind := v.now, fmt.Sprint("none in ", limit)
		p.adversaries, v.notices = []adversary{{move: Drop, share: share}}, nil
		if v.runUntil(limit, func() bool { return len(v.notices) > 0 }) {
			kind = string(v.notices[0].Kind)
		}
		sum, slowest = sum+v.now-start, max(slowest, v.now-start)
		kinds[kind]++
	}
	row := Row{Name: name, Value: sum.Seconds() / float64(max(runs, 1)), Unit: "s", Note: fmt.Sprintf("at worst %.0f s", slowest.Seconds())}
	for _, kind := range slices.Sorted(maps.Keys(kinds)) {
		row.Note += fmt.Sprintf("; %d %s", kinds[kind], kind)
	}
	return row
}
