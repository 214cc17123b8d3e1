package pace

import (
	"math"
	"testing"
	"time"
)

const step = 100 * time.Millisecond

type route struct {
	Pacer
	probability, completion float64
}

// run returns the probes a second that a packet rate gets.
func (r *route) run(d time.Duration, pps float64) (rate float64) {
	for range d / step {
		packets := pps * step.Seconds()
		drawn := packets * min(r.probability, 1.0/16)
		r.probability = r.Update(step, Counts{Packets: packets / 0.8, Fit: packets, Drawn: drawn, Started: drawn, Finished: drawn * r.completion})
		rate += drawn * r.completion / d.Seconds()
	}
	return rate
}

func TestReachesItsTargetAndReportsCoverage(t *testing.T) {
	r := route{Pacer: Pacer{Target: 30}, completion: 0.5}
	if r.run(time.Second, 0); r.Traffic(time.Minute) {
		t.Error("traffic before any packet")
	}
	for _, pps := range []float64{1e4, 1e6, 2e3} {
		r.run(3*time.Minute, pps)
		if got := r.run(time.Minute, pps); math.Abs(got-30) > 1 || math.Abs(r.Coverage()-0.4) > 0.01 || !r.Traffic(time.Second) {
			t.Errorf("at %v packets a second: %v probes a second, coverage %v", pps, got, r.Coverage())
		}
	}
}

func TestTheEndOfABurstIsProbedLikeItsStart(t *testing.T) {
	r := route{Pacer: Pacer{Target: 30}, completion: 1}
	var first, last float64
	for range 100 {
		r.run(2*time.Second, 0)
		first = r.run(step, 1e5)
		r.run(3*step, 1e5)
		last = r.run(step, 1e5)
	}
	if last < 0.8*first || last < 30 {
		t.Errorf("%v probes a second at the start of a burst, %v at its end", first, last)
	}
}

func TestNoTrafficPatternBeatsTheBudget(t *testing.T) {
	r := route{Pacer: Pacer{Target: 30}, completion: 1}
	var total float64
	const rounds = 200
	for range rounds {
		r.run(2*time.Minute, 0)
		total += r.run(step, 1e7) * step.Seconds()
	}
	// One burst's worth may be owed at the end.
	if limit := Overshoot*30*rounds*121 + 1e6/16; total > limit || total < limit/2 {
		t.Errorf("%v probes, limit %v", total, limit)
	}
}
