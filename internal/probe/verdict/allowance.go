package verdict

import "time"

const (
	// allowedHolds is how many hold times of short faults are forgiven at once.
	allowedHolds = 3
	// invalidShare is the share of the time for which invalid replies are forgiven in the long run.
	invalidShare = 0.01
)

// An allowance bounds the faults that are forgiven for being shorter than the hold
// time. It is a leaky bucket of probing time.
type allowance struct{ spent time.Duration }

// refill gives back a share of the time that has passed.
func (a *allowance) refill(passed time.Duration, share float64) {
	a.spent = max(0, a.spent-time.Duration(share*float64(passed)))
}

func (a *allowance) spend(cost, hold time.Duration) { a.spent = min(a.spent+cost, allowedHolds*hold) }

// exceeded reports whether a fault of some cost, on top of earlier ones, is too much.
func (a *allowance) exceeded(cost, hold time.Duration) bool {
	return a.spent > 0 && a.spent+cost > allowedHolds*hold
}
