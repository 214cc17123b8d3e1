package sim

import (
	"fmt"
	"time"

	"github.com/routeproof/routeproof/internal/bgp/routing"
	"github.com/routeproof/routeproof/internal/probe/verdict"
)

const year = 365.25 * 24 * float64(time.Hour)

// defaultTest is that of a verifier with a feed: one false alarm a year, over
// twice its budget of 1,000 probes a second.
var defaultTest = verdict.NewTest(expectedRate, verdict.Alpha(1, 2000))

// falseAlarms counts them with no hold time, so that every rejection is an alert.
func (s *study) falseAlarms() {
	for _, rate := range []float64{10, 1000, 100_000} {
		perYear := verdict.NewTest(expectedRate, verdict.Alpha(1, rate)).FalseAlarmBound() * rate * year / float64(time.Second)
		s.add(Row{Name: fmt.Sprintf("by calculation, %v probes a second", rate), Value: perYear, Unit: "a year", Note: "the sum of every window's exact tail"}.atMost(1))
	}
	length := time.Duration(s.trials(40)) * time.Hour
	for _, perYear := range []float64{1e5, 1e6} {
		v := newVerifier(atTolerance(s.random), oneHop, verdict.NewTest(expectedRate, verdict.Alpha(perYear, probeRate)), 0)
		v.shortFlows = 0.3
		v.run(length)
		hop := v.last.Provers
		if len(hop) == 0 {
			return
		}
		note := fmt.Sprintf("in %v, at a response rate of %.4f", length, float64(hop[0].Valid)/float64(hop[0].Sent))
		s.add(Row{Name: fmt.Sprintf("simulated, with a budget of %.0f a year", perYear), Value: float64(v.alerts), Unit: "alerts", Note: note}.atMost(perYear * float64(length) / year))
	}
}

// burstyLoss counts the bursts that page, on a path that is otherwise at half its tolerance.
func (s *study) burstyLoss() {
	for _, mean := range []time.Duration{500 * time.Millisecond, 2 * time.Second} {
		for _, hold := range []time.Duration{0, 2 * time.Second, defaultHold, 10 * time.Second} {
			n := atTolerance(s.random)
			n.loss, n.reordering, n.bursts = n.loss/2, n.reordering/2, bursts{every: time.Minute, length: mean}
			v := newVerifier(n, oneHop, defaultTest, hold)
			v.run(time.Duration(s.trials(2000)) * time.Minute)
			s.add(Row{
				Name: fmt.Sprintf("outages of mean %v, hold %v", mean, hold), Value: 100 * float64(v.alerts) / float64(max(v.bursts.count, 1)),
				Unit: "% alert", Note: fmt.Sprintf("%d of %d", v.alerts, v.bursts.count),
			})
		}
	}
}

// churn moves a route's traffic away, tells the verifier only later, and does as
// the daemon then does: it excuses what was lost and voids what is in flight.
func (s *study) churn() {
	plan := routing.Plan{Path: []uint32{1, 2, 3}, Stops: []routing.Stop{{ASN: 1, Predecessor: ownAS}, {ASN: 2, Predecessor: 1}, {ASN: 3, Predecessor: 2}}}
	for _, lag := range []time.Duration{0, 3 * time.Second, 9 * time.Second, 15 * time.Second} {
		changes := s.trials(300)
		v := newVerifier(atTolerance(s.random), plan, defaultTest, defaultHold)
		for i := range changes {
			v.run(40 * time.Second)
			moved := v.now
			v.adversaries = []adversary{{place: 0, move: []Move{Drop, Insert}[i%2], share: 1}}
			v.run(lag)
			v.adversaries, v.voidUntil = nil, v.now+convergence
			for _, h := range v.route.Hops {
				h.Excuse(moved, v.now)
			}
		}
		row := Row{Name: fmt.Sprintf("BGP %v behind the packets", lag), Value: float64(v.alerts), Unit: "alerts", Note: fmt.Sprintf("in %d changes of path", changes)}
		if lag < deadline+defaultHold {
			row = row.atMost(0)
		}
		s.add(row)
	}
}
