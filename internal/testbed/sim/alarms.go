package sim

import (
	"fmt"
	"strings"
	"time"

	"github.com/routeproof/routeproof/internal/ops/status"
	"github.com/routeproof/routeproof/internal/probe/engine"
	"github.com/routeproof/routeproof/internal/probe/verdict"
)

const year = 365.25 * 24 * float64(time.Hour)

// alarms counts the alerts that have fired.
type alarms struct{ critical, packetLoss, degraded, other int }

func (c *alarms) add(notices []status.Alert) {
	for _, a := range notices {
		switch {
		case a.Status != status.Firing:
		case a.Severity == "critical":
			c.critical++
		case a.Kind == status.PacketLoss:
			c.packetLoss++
		case a.Kind == status.RouteDegraded:
			c.degraded++
		default:
			c.other++
		}
	}
}

func (c alarms) warnings() string {
	return fmt.Sprintf("warnings: %d packet_loss, %d route_degraded, %d others", c.packetLoss, c.degraded, c.other)
}

// falseAlarms counts them with no hold time, so that every rejection is an alert.
func (s *study) falseAlarms() {
	for _, rate := range []float64{10, 1000, 100_000} {
		perYear := verdict.NewTest(expectedRate, verdict.Alpha(1, rate)).FalseAlarmBound() * rate * year / float64(time.Second)
		s.add(Row{Name: fmt.Sprintf("by calculation, %v probes a second", rate), Value: perYear, Unit: "a year", Note: "the sum over all tests"}.atMost(1))
	}
	length := time.Duration(s.trials(40)) * time.Hour
	for _, perYear := range []float64{1e5, 1e6} {
		o, p := engine.Defaults(), atTolerance(1)
		o.Verdict.FalseAlarmsPerYear, o.Verdict.Hold.Duration, p.shortFlows = perYear, 0, 0.3
		v := newVerifier(s.random, settings(o, o.ProbeRate), p.ases, p)
		v.run(length)
		hop := v.route().Provers
		if len(hop) == 0 {
			return
		}
		note := fmt.Sprintf("in %v, at a response rate of %.4f; %d of them warnings", length, float64(hop[0].Valid)/float64(hop[0].Sent), v.warnings)
		s.add(Row{Name: fmt.Sprintf("simulated, with a budget of %.0f a year", perYear), Value: float64(v.faults + v.warnings), Unit: "alerts", Note: note}.atMost(perYear * float64(length) / year))
	}
	// With the defaults, the budget allows none.
	for _, c := range conditions {
		faults, warnings, each := 0, 0, time.Duration(s.trials(120))*time.Minute
		for _, m := range models {
			p := m.on(c.path(1))
			v := newVerifier(s.random, defaultSettings(), p.ases, p)
			v.run(each)
			faults, warnings = faults+v.faults, warnings+v.warnings
		}
		s.add(Row{
			Name: "simulated, with the defaults, " + c.name, Value: float64(faults + warnings), Unit: "alerts",
			Note: fmt.Sprintf("%d of them warnings; %v for each of %d kinds of traffic", warnings, each, len(models)),
		}.atMost(0))
	}
}

// burstyLoss counts the bursts that page, on a path that is otherwise at half its tolerance.
func (s *study) burstyLoss() {
	for _, mean := range []time.Duration{500 * time.Millisecond, 2 * time.Second} {
		for _, hold := range []time.Duration{0, 2 * time.Second, defaults.Hold.Duration, 10 * time.Second} {
			o, p := engine.Defaults(), atTolerance(1)
			p.loss, p.reordering, p.clusters = p.loss/2, p.reordering/2, clusters{spells{every: time.Minute, length: mean}, 1}
			o.Verdict.Hold.Duration = hold
			v := newVerifier(s.random, settings(o, engine.FeedBudget), p.ases, p)
			v.run(time.Duration(s.trials(2000)) * time.Minute)
			s.add(Row{
				Name: fmt.Sprintf("outages of mean %v, hold %v", mean, hold), Value: 100 * float64(v.faults) / float64(max(p.clusters.count, 1)),
				Unit: "% alert", Note: fmt.Sprintf("%d of %d", v.faults, p.clusters.count),
			})
		}
	}
}

// clusteredLoss counts the alerts of a week in which the loss averages half the tolerance, and comes in clusters.
func (s *study) clusteredLoss() {
	kinds := []model{singleProbes, labFlows, heavyTails, oneLarge}
	for _, loss := range []float64{0.02, 0.05, 0.1} {
		var total alarms
		var faults []string
		count, each := 0, time.Duration(s.trials(7*24*60))*time.Minute/time.Duration(len(kinds))
		for _, m := range kinds {
			p := m.on(clean(1, 2))
			p.clusters = clustered(20*time.Second, loss, defaults.Loss/2)
			v := newVerifier(s.random, defaultSettings(), []uint32{2}, p)
			v.run(each)
			before := total.critical
			if total.add(v.notices); total.critical > before {
				faults = append(faults, fmt.Sprintf("; %d with %s", total.critical-before, m.name))
			}
			count += p.clusters.count
		}
		s.add(Row{
			Name: fmt.Sprintf("%.0f%% loss for 20 s at a time", 100*loss), Value: float64(total.critical), Unit: "critical alerts",
			Note: fmt.Sprintf("%d clusters in %v; %s%s", count, each*time.Duration(len(kinds)), total.warnings(), strings.Join(faults, "")),
		}.atMost(0))
	}
}

// churn moves a prefix's traffic to another path, and tells the verifier only later.
func (s *study) churn() {
	// In turn, traffic arrives from another AS, and does not arrive at all.
	paths := [][]uint32{{1, 4, 2, 3}, {5, 6}, {5, 4, 6}, {1, 2, 3}}
	for _, lag := range []time.Duration{0, 3 * time.Second, 9 * time.Second, 15 * time.Second} {
		changes, p := s.trials(300), atTolerance(1, 2, 3)
		v := newVerifier(s.random, defaultSettings(), []uint32{1, 2, 3, 5, 6}, p)
		for i := range changes {
			v.run(40 * time.Second)
			p.ases = paths[i%len(paths)]
			v.run(lag)
			v.announce(destination, p.ases...)
		}
		row := Row{Name: fmt.Sprintf("BGP %v behind the packets", lag), Value: float64(v.faults), Unit: "alerts", Note: fmt.Sprintf("in %d changes of path", changes)}
		if lag < deadline+defaults.Hold.Duration {
			row = row.atMost(0)
		}
		s.add(row)
	}
}
