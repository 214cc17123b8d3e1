// Package stats holds the exact binomial arithmetic behind every verdict.
package stats

import (
	"math"
	"sort"
)

// CDF returns P(X <= k) for X ~ Binomial(n, p).
//
// It sums the smaller tail term by term. gonum's CDF stops its continued
// fraction after a fixed number of steps and subtracts log-gammas, which costs
// digits at a million trials.
func CDF(k, n int, p float64) float64 {
	switch {
	case k < 0:
		return 0
	case k >= n || p == 0:
		return 1
	case p == 1:
		return 0
	case float64(k) < float64(n)*p:
		return lowerTail(k, n, p, 1-p)
	}
	return 1 - lowerTail(n-k-1, n, 1-p, p)
}

// lowerTail needs k below the mean, so that its terms only shrink.
func lowerTail(k, n int, p, q float64) float64 {
	sum, term := 1.0, 1.0
	for i := k; i > 0 && term > 1e-18*sum; i-- {
		term *= float64(i) * q / (float64(n-i+1) * p)
		sum += term
	}
	return math.Exp(logPMF(k, n, p, q) + math.Log(sum))
}

// logPMF is the saddle-point form of C. Loader, "Fast and Accurate Computation
// of Binomial Probabilities" (2000), which has no cancellation. It needs k < n.
func logPMF(k, n int, p, q float64) float64 {
	x, m := float64(k), float64(n)
	if k == 0 {
		if p < 0.5 {
			return m * math.Log1p(-p)
		}
		return m * math.Log(q)
	}
	return stirlingError(m) - stirlingError(x) - stirlingError(m-x) -
		deviance(x, m*p) - deviance(m-x, m*q) + math.Log(m/(2*math.Pi*x*(m-x)))/2
}

// stirlingError is ln n! less Stirling's approximation of it.
func stirlingError(n float64) float64 {
	if n < 16 {
		logFactorial, _ := math.Lgamma(n + 1)
		return logFactorial - (n*math.Log(n) - n + math.Log(2*math.Pi*n)/2)
	}
	s := 1 / (n * n)
	return (1.0/12 - s*(1.0/360-s*(1.0/1260-s*(1.0/1680-s/1188)))) / n
}

// deviance is x ln(x/mean) + mean - x, by a series where the two nearly cancel.
func deviance(x, mean float64) float64 {
	v := (x - mean) / (x + mean)
	if math.Abs(v) >= 0.1 {
		return x*math.Log(x/mean) + mean - x
	}
	sum, power := (x-mean)*v, 2*x*v
	for j := 3.0; j < 24; j += 2 {
		power *= v * v
		sum += power / j
	}
	return sum
}

// Threshold returns the largest k with P(X <= k) <= alpha, or -1 if there is
// none. Rejecting at k or fewer is the one-sided UMP test of level alpha.
func Threshold(n int, p, alpha float64) int {
	// The slack lets a tail that equals alpha count, whichever way it rounds.
	limit := alpha * (1 + 1e-12)
	return sort.Search(n, func(k int) bool { return CDF(k, n, p) > limit }) - 1
}

// UpperBound returns the Clopper-Pearson bound that the true rate exceeds with
// probability at most alpha, after k successes in n trials.
func UpperBound(k, n int, alpha float64) float64 {
	if k >= n {
		return 1
	}
	// Bisection, since gonum's inverse beta function gives up in the far tails.
	low, high := float64(k)/float64(n), 1.0
	for high-low > 1e-9 {
		if mid := (low + high) / 2; CDF(k, n, mid) > alpha {
			low = mid
		} else {
			high = mid
		}
	}
	return high
}

// LowerBound mirrors UpperBound.
func LowerBound(k, n int, alpha float64) float64 { return 1 - UpperBound(n-k, n, alpha) }

// KL is the Kullback-Leibler divergence of Bernoulli(a) from Bernoulli(b), in nats.
func KL(a, b float64) float64 {
	var d float64
	if a > 0 {
		d += a * math.Log(a/b)
	}
	if a < 1 {
		d += (1 - a) * math.Log((1-a)/(1-b))
	}
	return d
}
