// Package trial decides, from cover traffic, whether a carrier harms a path.
//
// A round sends pairs of probes, each pair on a flow of its own. One probe rides
// the carrier at its worst: six flow labels back to back, or an option. The other,
// the control, is six plain packets so far apart that no path reorders them.
// Diversion and loss take both alike. Only the carrier's own hazard takes just the first.
package trial

import (
	"math"

	"github.com/routeproof/routeproof/internal/probe/stats"
)

const (
	// pairs is how many a round should bring to one prover's notice.
	pairs = 32
	// significance bounds the chance that ordinary loss passes for harm, in one round at one prover.
	significance = 0.002
	// leastArriving is the share of carried probes that a safe path delivers, at the least.
	leastArriving = 0.6
)

// A Pair is what came of two probes.
type Pair struct {
	// Carried and Control are set if that probe was answered.
	Carried, Control bool
	// Late is set if the carried probe left after its control, not before.
	Late bool
}

// A Result is the finding of one round at one prover.
type Result int

// The results.
const (
	Unclear Result = iota // too little arrived to tell
	Safe
	Harmful
)

// Pairs is the size of a round, for a prover that follows a share of flows.
func Pairs(sampling float64) int { return int(math.Ceil(pairs / sampling)) }

// A Tally sums a round up.
type Tally struct {
	Pairs, Carried, Control int
	// lost counts the pairs where only the control arrived, and spared the reverse, early and late.
	lost, spared [2]int
}

// Add counts a pair.
func (t *Tally) Add(p Pair) {
	half := 0
	if p.Late {
		half = 1
	}
	t.Pairs++
	if p.Carried {
		t.Carried++
	}
	if p.Control {
		t.Control++
	}
	if p.Control && !p.Carried {
		t.lost[half]++
	} else if p.Carried && !p.Control {
		t.spared[half]++
	}
}

// Result is a sign test on the pairs that differ. An outage that begins or ends
// within the round would make only the early or only the late pairs differ, so harm must show in both.
func (t Tally) Result(sampling float64) Result {
	lost, spared := t.lost[0]+t.lost[1], t.spared[0]+t.spared[1]
	odds := stats.CDF(spared, lost+spared, 0.5)
	switch {
	case odds <= significance && t.lost[0] > t.spared[0]+1 && t.lost[1] > t.spared[1]+1:
		return Harmful
	case odds > 0.1 && float64(t.Carried) >= leastArriving*max(pairs, sampling*float64(t.Pairs)):
		return Safe
	}
	return Unclear
}
