package stats

import "fmt"

// MaxPlanProbes is the largest sample that NewPlan takes.
const MaxPlanProbes = 1_000_000_000

// A Plan describes one UMP test.
type Plan struct {
	// Threshold is the most valid replies that still mean faulty, or -1.
	Threshold int `json:"threshold"`
	// FalsePositive is the chance of rejecting a route at the expected rate.
	FalsePositive float64 `json:"false_positive"`
	// Power is the chance of rejecting a route that loses the given share.
	Power float64 `json:"power"`
}

// NewPlan returns the test of level alpha for the given number of probes.
func NewPlan(probes int, rate, alpha, drop float64) (Plan, error) {
	// The comparisons are written so that NaN fails them.
	switch {
	case probes < 1 || probes > MaxPlanProbes:
		return Plan{}, fmt.Errorf("--probes is %d; give 1 to %d", probes, MaxPlanProbes)
	case !(rate > 0 && rate <= 1):
		return Plan{}, fmt.Errorf("--response-rate is %v; give a share above 0 and at most 1, such as 0.9", rate)
	case !(alpha > 0 && alpha < 1):
		return Plan{}, fmt.Errorf("--alpha is %v; give a probability between 0 and 1, such as 0.01", alpha)
	case !(drop >= 0 && drop <= 1):
		return Plan{}, fmt.Errorf("--drop is %v; give a share from 0 to 1, such as 0.15", drop)
	}
	k := Threshold(probes, rate, alpha)
	return Plan{Threshold: k, FalsePositive: CDF(k, probes, rate), Power: CDF(k, probes, rate*(1-drop))}, nil
}
