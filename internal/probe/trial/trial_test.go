package trial

import (
	"math/rand/v2"
	"testing"
)

func TestRounds(t *testing.T) {
	const rounds = 5000
	random := rand.New(rand.NewPCG(1, 1))
	chance := func(p float64) bool { return random.Float64() < p }
	independent := func(carried, control float64) func(bool) (bool, bool) {
		return func(bool) (bool, bool) { return chance(carried), chance(control) }
	}
	byFlow := func(share float64) func(bool) (bool, bool) {
		return func(bool) (bool, bool) { both := chance(share); return both, both }
	}
	for name, c := range map[string]struct {
		pair          func(late bool) (carried, control bool)
		sampling      float64
		safe, harmful [2]float64 // bounds on the share of rounds
	}{
		"a clean path":               {independent(1, 1), 1, [2]float64{1, 1}, [2]float64{0, 0}},
		"1% packet loss":             {independent(0.93, 0.93), 1, [2]float64{0.95, 1}, [2]float64{0, 0.002}},
		"10% packet loss":            {independent(0.48, 0.48), 1, [2]float64{0, 0.15}, [2]float64{0, 0.002}},
		"two uneven paths":           {independent(7.0/64, 0.99), 1, [2]float64{0, 0}, [2]float64{1, 1}},
		"a tenth on a slower path":   {independent(0.59, 0.99), 1, [2]float64{0, 0.002}, [2]float64{0.85, 1}},
		"options dropped":            {independent(0, 0.93), 1, [2]float64{0, 0}, [2]float64{1, 1}},
		"IDs scrubbed":               {independent(0.98, 0), 1, [2]float64{1, 1}, [2]float64{0, 0}},
		"all diverted":               {byFlow(0), 1, [2]float64{0, 0}, [2]float64{0, 0}},
		"half the flows diverted":    {byFlow(0.5), 1, [2]float64{0, 0.15}, [2]float64{0, 0}},
		"a prover that samples":      {byFlow(0.1), 0.1, [2]float64{0.98, 1}, [2]float64{0, 0}},
		"an outage ends mid-round":   {func(late bool) (bool, bool) { return late, true }, 1, [2]float64{0, 0}, [2]float64{0, 0}},
		"an outage begins mid-round": {func(late bool) (bool, bool) { return !late, true }, 1, [2]float64{0, 0}, [2]float64{0, 0}},
	} {
		var results [3]float64
		for range rounds {
			var tally Tally
			for i := range Pairs(c.sampling) {
				p := Pair{Late: i%2 == 1}
				p.Carried, p.Control = c.pair(p.Late)
				tally.Add(p)
			}
			results[tally.Result(c.sampling)]++
		}
		safe, harmful := results[Safe]/rounds, results[Harmful]/rounds
		if safe < c.safe[0] || safe > c.safe[1] || harmful < c.harmful[0] || harmful > c.harmful[1] {
			t.Errorf("%s: safe in %v of rounds, and harmful in %v", name, safe, harmful)
		}
	}
}
