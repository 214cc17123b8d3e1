package stats

import (
	"math"
	"math/big"
	"testing"

	"pgregory.net/rapid"

	. "github.com/routeproof/routeproof/internal/testbed/testenv"
)

// slowCDF returns P(X <= k) and P(X <= k+1), summed in 200-bit arithmetic.
func slowCDF(k, n int, p float64) (atK, next float64) {
	number := func(x float64) *big.Float { return new(big.Float).SetPrec(200).SetFloat64(x) }
	q := number(1).Sub(number(1), number(p))
	odds := number(0).Quo(number(p), q)
	term, sum := number(1), number(0)
	for power, e := number(0).Set(q), n; e > 0; e /= 2 {
		if e%2 == 1 {
			term.Mul(term, power)
		}
		power.Mul(power, power)
	}
	for i := 0; i <= min(k+1, n); i++ {
		if sum.Add(sum, term); i == k {
			atK, _ = sum.Float64()
		}
		term.Mul(term, odds).Mul(term, number(float64(n-i))).Quo(term, number(float64(i+1)))
	}
	next, _ = sum.Float64()
	return atK, next
}

func near(a, b float64) bool { return math.Abs(a-b) <= 1e-10*b+1e-300 }

func TestPlanReproducesThePaper(t *testing.T) {
	for alpha, want := range map[float64]Plan{0.01: {81, 0.0046, 0.883}, 0.05: {84, 0.0399, 0.975}} {
		got := Must(NewPlan(100, 0.9, alpha, 0.15))
		if got.Threshold != want.Threshold || math.Abs(got.FalsePositive-want.FalsePositive) > 5e-5 || math.Abs(got.Power-want.Power) > 5e-4 {
			t.Errorf("alpha %v: %+v, want %+v", alpha, got, want)
		}
	}
}

func TestPlanIsExactForAMillionProbes(t *testing.T) {
	const n, rate, alpha, drop = 1_000_000, 0.9, 1e-15, 0.00265
	plan := Must(NewPlan(n, rate, alpha, drop))
	at, next := slowCDF(plan.Threshold, n, rate)
	power, _ := slowCDF(plan.Threshold, n, rate*(1-drop))
	if at > alpha || next <= alpha || !near(plan.FalsePositive, at) || !near(plan.Power, power) || power < 0.1 || power > 0.9 {
		t.Errorf("%+v; exact tails %v and %v, power %v", plan, at, next, power)
	}
}

func TestCDFAgreesWithExactSum(t *testing.T) {
	Property(t, func(t *rapid.T) {
		n := rapid.IntRange(1, 3000).Draw(t, "n")
		k, p := rapid.IntRange(0, n).Draw(t, "k"), rapid.Float64Range(1e-6, 1-1e-6).Draw(t, "p")
		if want, _ := slowCDF(k, n, p); !near(CDF(k, n, p), want) {
			t.Fatalf("got %v, want %v", CDF(k, n, p), want)
		}
	})
}

func TestPlanAtTheEdges(t *testing.T) {
	for _, c := range []struct {
		n                 int
		rate, alpha, drop float64
		want              Plan
	}{
		{1, 0.9, 0.01, 1, Plan{-1, 0, 0}},
		{10, 1, 0.01, 1, Plan{9, 0, 1}},
		{2, 0.5, 0.25, 0, Plan{0, 0.25, 0.25}},
	} {
		got := Must(NewPlan(c.n, c.rate, c.alpha, c.drop))
		if got.Threshold != c.want.Threshold || !near(got.FalsePositive, c.want.FalsePositive) || !near(got.Power, c.want.Power) {
			t.Errorf("%+v: got %+v", c, got)
		}
	}
	if _, err := NewPlan(10, math.NaN(), 0.1, 0); err == nil {
		t.Error("NaN was taken as a rate")
	}
}

func TestBoundsInvertTheCDF(t *testing.T) {
	if got, want := UpperBound(0, 600, 1e-8), 1-math.Pow(1e-8, 1.0/600); math.Abs(got-want) > 1e-8 {
		t.Errorf("none of 600: %v, want %v", got, want)
	}
	for _, c := range [][2]int{{1, 20}, {50, 100}, {7000, 8192}} {
		k, n := c[0], c[1]
		above, below := CDF(k, n, UpperBound(k, n, 1e-3)), 1-CDF(k-1, n, LowerBound(k, n, 1e-3))
		if math.Abs(above-1e-3) > 1e-7 || math.Abs(below-1e-3) > 1e-7 {
			t.Errorf("%d of %d: tails %v and %v", k, n, above, below)
		}
	}
}
