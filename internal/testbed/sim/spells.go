package sim

import (
	"math/rand/v2"
	"time"
)

// spells are random times in which something happens. The zero value has none.
type spells struct {
	// every is the mean gap, half of which is certain. length is the mean of an exponential one, unless exact.
	every, length time.Duration
	exact         bool

	start, end time.Duration
	count      int
}

func exponential(random *rand.Rand, mean time.Duration) time.Duration {
	return time.Duration(random.ExpFloat64() * float64(mean))
}

// covers needs times that never go back.
func (s *spells) covers(random *rand.Rand, at time.Duration) bool {
	for s.every > 0 && at >= s.end {
		s.start = max(s.end, boot) + s.every/2 + exponential(random, s.every/2)
		if s.end = s.start + s.length; !s.exact {
			s.end = s.start + exponential(random, s.length)
		}
		s.count++
	}
	return s.every > 0 && at >= s.start
}

// clusters are spells in which the first link loses a share of packets.
type clusters struct {
	spells
	loss float64
}

// clustered returns clusters of one length and share of loss, so far apart that the loss has an average.
func clustered(length time.Duration, loss, average float64) clusters {
	return clusters{spells{every: time.Duration(float64(length) * (loss/average - 1)), length: length, exact: true}, loss}
}
