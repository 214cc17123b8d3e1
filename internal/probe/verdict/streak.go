package verdict

import (
	"time"

	"github.com/routeproof/routeproof/internal/probe/ledger"
)

// leastStreak is how many invalid replies it takes. Two strays could span any hold time.
const leastStreak = 3

// A streak is the invalid replies of an episode, or other probes that tell against a path.
type streak struct {
	said         ledger.Outcome // their union
	neighbor     uint32         // the AS that the last one said it came from, if any
	count        uint64
	first, last  uint64        // the numbers of their probes
	began, ended time.Duration // on the detector's clock
	firstSent    time.Duration
	// cost is the probing time that they stand for, and at least a second.
	cost time.Duration
	// proven is set once they are a fault, and not a network's moment of rerouting.
	proven bool
}

func (s *streak) add(p Probe, number uint64, clock, step time.Duration) {
	if s.count == 0 {
		s.first, s.began, s.firstSent, step = number, clock, p.Sent, time.Second
	}
	s.said, s.neighbor = s.said|p.Outcome, p.Neighbor
	s.count, s.last, s.ended, s.cost = s.count+1, number, clock, s.cost+step
}

func (s *streak) lasted(hold time.Duration) bool {
	return s.count >= leastStreak && s.ended-s.began >= hold
}

// ceased reports whether, by the probe of a number, odds times the usual gap has passed without another.
func (s *streak) ceased(number uint64, odds float64) bool {
	if s.count == 0 {
		return true
	}
	gap := float64(s.last-s.first+1) / float64(s.count)
	return float64(number-s.last) >= min(odds*gap, maxWindow)
}
