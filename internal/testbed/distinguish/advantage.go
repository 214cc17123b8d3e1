// Package distinguish plays a transit AS that tries to tell probes from filler,
// and one prover's replies from another's. It is given the true labels to learn
// from, which no real adversary has.
package distinguish

import (
	"math"
	"math/rand/v2"
	"slices"
	"sort"

	"github.com/routeproof/routeproof/internal/probe/stats"
)

const (
	bins = 32
	// risk is the chance that any interval of one report misses the truth.
	risk = 1e-6
)

// A Result is how well one feature separates two classes.
type Result struct {
	Feature string `json:"feature"`
	// Advantage is the share of the first class that a rule picks, less its share
	// of the second: 0 for guessing, and 1 for certainty.
	Advantage float64 `json:"advantage"`
	Low       float64 `json:"low"`
	High      float64 `json:"high"`
}

// A Game is one distinction, with its best feature first.
type Game struct {
	Samples [2]int   `json:"samples"`
	Results []Result `json:"results"`
}

// Broken reports whether some feature does better than guessing.
func (g Game) Broken() bool {
	return slices.ContainsFunc(g.Results, func(r Result) bool { return r.Low > 0 })
}

// A feature maps sample i to a number.
type feature struct {
	name  string
	value func(i int) float64
}

// play learns a rule for each feature on a random half of each class, and scores it on the other half.
// Taking samples in turn would not do: both halves would then have the same chance clusters in time.
func play(classes [2][]int, features []feature) Game {
	g := Game{Samples: [2]int{len(classes[0]), len(classes[1])}}
	for _, samples := range classes {
		rand.Shuffle(len(samples), func(i, j int) { samples[i], samples[j] = samples[j], samples[i] })
	}
	for _, f := range features {
		var learn, test [2][]float64
		for c, samples := range classes {
			for n, i := range samples {
				if n%2 == 0 {
					learn[c] = append(learn[c], f.value(i))
				} else {
					test[c] = append(test[c], f.value(i))
				}
			}
		}
		g.Results = append(g.Results, score(f.name, learnRule(learn), test, risk/float64(4*len(features))))
	}
	slices.SortStableFunc(g.Results, func(a, b Result) int { return int(math.Copysign(1, b.Advantage-a.Advantage)) })
	return g
}

// learnRule picks the quantile bins in which the first class is the likelier.
func learnRule(values [2][]float64) func(float64) bool {
	var edges []float64
	for _, class := range values {
		sorted := slices.Sorted(slices.Values(class))
		for i := 0; i < bins/2 && len(sorted) > 0; i++ {
			edges = append(edges, sorted[i*len(sorted)/(bins/2)])
		}
	}
	slices.Sort(edges)
	bin := func(v float64) int { return sort.Search(len(edges), func(i int) bool { return edges[i] > v }) }
	lead := make([]float64, len(edges)+1)
	for c, class := range values {
		for _, v := range class {
			lead[bin(v)] += float64(1-2*c) / float64(len(class))
		}
	}
	return func(v float64) bool { return lead[bin(v)] > 1e-9 }
}

func score(name string, rule func(float64) bool, values [2][]float64, level float64) Result {
	var share, low, high [2]float64
	for c, class := range values {
		picked := 0
		for _, v := range class {
			if rule(v) {
				picked++
			}
		}
		share[c] = float64(picked) / float64(max(len(class), 1))
		low[c], high[c] = stats.LowerBound(picked, len(class), level), stats.UpperBound(picked, len(class), level)
	}
	return Result{name, share[0] - share[1], low[0] - high[1], high[0] - low[1]}
}
