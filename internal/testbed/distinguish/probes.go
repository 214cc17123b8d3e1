package distinguish

import (
	"math"
	"math/bits"
	"math/rand/v2"
	"slices"
	"time"

	"github.com/routeproof/routeproof/internal/probe/frame"
	"github.com/routeproof/routeproof/internal/probe/protocol"
)

// A place is where a run stands in its flow.
type place struct {
	flow []int // the indexes of the flow's runs
	at   int
}

// step returns the index of the run so many further on, or of the nearest that there is.
func (p place) step(n int) int { return p.flow[max(0, min(p.at+n, len(p.flow)-1))] }

func places(runs []Run) []place {
	flows, all := map[frame.Key][]int{}, make([]place, len(runs))
	for i, r := range runs {
		flows[r.Flow] = append(flows[r.Flow], i)
	}
	for _, flow := range flows {
		for at, i := range flow {
			all[i] = place{flow, at}
		}
	}
	return all
}

// Probes tries to tell the heads that start a probe from those that carry filler. A probe's
// other heads follow from its first, so they would not be independent samples.
func Probes(runs []Run) Game {
	in, wrong := places(runs), mispredicted(runs)
	before := func(i int) Run { return runs[in[i].step(-1)] }
	// heads lists the runs that a probe would take, if it began at i.
	heads := func(i int) []int {
		if runs[i].Tag != nil {
			return []int{i}
		}
		return in[i].flow[in[i].at:min(in[i].at+protocol.Fragments, len(in[i].flow))]
	}
	sum := func(of func(Run) float64) func(int) float64 {
		return func(i int) (total float64) {
			for _, j := range heads(i) {
				total += of(runs[j])
			}
			return total
		}
	}
	step := func(r Run) float64 { return float64(r.Lasts) / float64(max(r.Packets-r.Merged, 1)) }
	return play(sample(runs, in), []feature{
		{"ID", func(i int) float64 { return float64(runs[i].ID) }},
		{"ID, low byte first", func(i int) float64 { return float64(bits.ReverseBytes16(runs[i].ID)) }},
		{"ID less the one before", func(i int) float64 { return float64(runs[i].ID - runs[i-1].ID) }},
		{"ID less the flow's last", func(i int) float64 { return float64(runs[i].ID - before(i).ID) }},
		{"ID against a linear prediction", func(i int) float64 { return wrong[i] }},
		{"time since the packet before", func(i int) float64 { return float64(runs[i].Gap) }},
		{"time since the flow's last", func(i int) float64 { return float64(runs[i].Pause) }},
		{"time within 100 ms", func(i int) float64 { return float64(runs[i].Time % (100 * time.Millisecond)) }},
		{"time before a probe's last head", func(i int) float64 { return float64(runs[heads(i)[len(heads(i))-1]].Gap) }},
		{"time between the run's packets", func(i int) float64 { return step(runs[i]) }},
		{"time between those of the run before", func(i int) float64 { return step(before(i)) }},
		{"longest gap in the run", func(i int) float64 { return float64(runs[i].Slowest) }},
		{"longest gap in the run before", func(i int) float64 { return float64(before(i).Slowest) }},
		{"size", func(i int) float64 { return float64(runs[i].Length) }},
		{"length of the run", func(i int) float64 { return float64(runs[i].Packets) }},
		{"length of the run before", func(i int) float64 { return float64(before(i).Packets) }},
		{"length of all a probe's runs", sum(func(r Run) float64 { return float64(r.Packets) })},
		{"place in the flow", func(i int) float64 { return float64(in[i].at) }},
		{"place in the flow, modulo 6", func(i int) float64 { return float64(in[i].at % protocol.Fragments) }},
	})
}

// sample returns the heads that start a probe, and filler to compare them with.
//
// Every packet has the same chance to be drawn, and a probe then begins at the next head. So
// a head that follows a long run starts more probes, by design. Filler is therefore kept in
// proportion to the odds that this rule gives it. What then differs is what the rule does not explain.
func sample(runs []Run, in []place) (classes [2][]int) {
	var filler []int
	draws, count := make([]int, len(runs)), map[int]int{}
	for i, r := range runs {
		// A probe that the end of the capture or of its flow cuts off cannot be labelled.
		if r.Time < runs[0].Time+time.Second || r.Time > runs[len(runs)-1].Time-time.Second || r.Probe && !r.Starts ||
			r.Tag == nil && in[i].at+protocol.Fragments > len(in[i].flow) {
			continue
		}
		if draws[i] = r.Merged; in[i].at > 0 {
			before := runs[in[i].step(-1)]
			draws[i] += before.Packets - before.Merged
		}
		if count[draws[i]]++; r.Starts {
			classes[0] = append(classes[0], i)
		} else {
			filler = append(filler, i)
		}
	}
	if len(classes[0]) == 0 {
		return classes
	}
	spared := 1 - chance(count, len(classes[0]))
	odds := func(i int) float64 { return math.Pow(spared, -float64(draws[i])) - 1 }
	// Scaling to the very longest run would let one freak thin out the whole sample.
	byDraws := slices.SortedFunc(slices.Values(classes[0]), func(i, j int) int { return draws[i] - draws[j] })
	most := odds(byDraws[len(byDraws)*998/1000])
	classes[1] = slices.DeleteFunc(filler, func(i int) bool { return rand.Float64()*most > odds(i) })
	return classes
}

// chance returns the chance for each packet that explains so many probes, given
// how many heads there were for each number of packets that could have started one there.
func chance(heads map[int]int, probes int) float64 {
	low, high := 0.0, 1.0
	for range 40 {
		middle, expected := (low+high)/2, 0.0
		for draws, n := range heads {
			expected += float64(n) * (1 - math.Pow(1-middle, float64(draws)))
		}
		if expected < float64(probes) {
			low = middle
		} else {
			high = middle
		}
	}
	return low
}
