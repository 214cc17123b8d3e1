package verifier

import "time"

const (
	// paddedTime is more than a probe's fragment takes with cold caches.
	paddedTime = 3 * time.Microsecond
	// maxPaddedRate is where the program's budget for padding would cover too few
	// packets to be worth reading the clock for each.
	maxPaddedRate = 50_000
)

// padding is how long each covered packet should take, which hides the probes among
// them while the traffic is light. last is nil at the start.
func padding(last, next *snapshot) time.Duration {
	if next.cfg.file.HideTiming && (last == nil || float64(next.Stamped-last.Stamped) <= maxPaddedRate*next.at.Sub(last.at).Seconds()) {
		return paddedTime
	}
	return 0
}
