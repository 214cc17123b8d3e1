package verdict

import (
	"slices"
	"time"
)

// A bet stakes part of its wealth on each reply going missing, at odds that are fair if just the
// allowed share does. Each probe adds one to the wealth, which makes it the Shiryaev-Roberts
// statistic: on a healthy path, it reaches 1/α no more often than once in 1/α probes.
type bet struct {
	// The less it stakes, the smaller the excess that it finds, and the longer the outage that it forgives.
	stake float64
	bytes bool // a probe weighs as much as its packet is long
	voids bool // voided probes count too
	calm  bool // it sits out bursts of misses, so that it can stake much
}

var bets = [...]bet{
	{stake: 0.15}, {stake: 0.15, bytes: true},
	{stake: 0.1, voids: true}, {stake: 0.1, bytes: true, voids: true}, {stake: 0.03, bytes: true, voids: true},
	{stake: 1.5, calm: true},
}

const (
	// probesPerHold weigh fully. More share that weight, so that an outage is forgiven by its length at any rate of probes.
	probesPerHold = 50
	// stirringWealth is more than a healthy path usually gives.
	stirringWealth = 4e5
	// reliefProbes end a rejection, if all are answered.
	reliefProbes = 300
)

// A weight is what a probe stands for, in typical probes of its hop.
type weight struct {
	step        time.Duration // of probing time
	time, bytes float64
}

// A scale weighs probes, whatever came of them.
type scale struct {
	last        time.Duration
	count       int
	gap, length float64 // running means
}

func (s *scale) weigh(p Probe, hold time.Duration) weight {
	w := weight{step: max(0, min(p.Sent-s.last, longestStep(hold))), time: 1}
	s.last, s.count = max(s.last, p.Sent), s.count+1
	s.gap += (float64(w.step) - s.gap) / float64(min(s.count, 32))
	length := float64(max(p.bytes(), 1))
	s.length += (length - s.length) / float64(min(s.count, 256))
	if w.bytes = length / s.length; hold > 0 {
		w.time = min(1, s.gap*probesPerHold/float64(hold))
	}
	return w
}

// longestStep is the most that a pause in the traffic counts for.
func longestStep(hold time.Duration) time.Duration { return max(time.Second, hold/5) }

// A trend finds a share of missing replies that exceeds the allowed one over minutes or hours,
// however they are spread. Unlike the windows, it is not wiped when a short fault ends.
type trend struct {
	wealth  [len(bets)]float64
	rejects bool
	// relief is what has been spared of the allowed share since it began to reject, in packets and in bytes.
	relief [2]float64
	// since is when it last lay at rest. The bytes that probes stood for are counted from then.
	since                time.Duration
	all, missing, voided float64
}

// An entry is a probe as a trend takes it.
type entry struct {
	weight
	sent            time.Duration
	missing, voided bool
	// calm lets the bet for calm times play.
	calm bool
}

func (t *trend) add(e entry, allowed, limit float64) {
	if !t.stirring() {
		t.since, t.all, t.missing, t.voided = e.sent, 0, 0, 0
	}
	excess := -allowed
	if t.all += e.bytes; e.missing {
		if excess, t.missing = 1-allowed, t.missing+e.bytes; e.voided {
			t.voided += e.bytes
		}
	}
	if t.rejects {
		for i, size := range [...]float64{1, e.bytes} {
			t.relief[i] = max(0, min(t.relief[i]-e.time*size*excess, 2*reliefProbes*allowed))
		}
		if min(t.relief[0], t.relief[1]) >= reliefProbes*allowed {
			*t = trend{}
		}
		return
	}
	for i, b := range bets {
		if e.voided && !b.voids || b.calm && !e.calm {
			continue
		}
		stake := b.stake * e.time
		if b.bytes {
			stake *= e.bytes
		}
		t.wealth[i] = (t.wealth[i] + e.time) * (1 + min(stake, 0.5/allowed)*excess)
		t.rejects = t.rejects || t.wealth[i] >= limit
	}
}

// stirring reports a trend that rejects, or may be on its way to.
func (t *trend) stirring() bool { return t.rejects || slices.Max(t.wealth[:]) > stirringWealth }

// share is that of the bytes whose probes have gone unanswered since it stirred.
func (t *trend) share() float64 { return t.missing / max(t.all, 1) }
