package trial

import (
	"fmt"
	"time"

	"github.com/routeproof/routeproof/internal/probe/protocol"
)

// How long after one round the next begins: for a carrier in use, at rest and in
// trouble; for one found harmful; and at most, for one not yet decided.
const (
	retrySafe     = 5 * time.Minute
	retryTroubled = 30 * time.Second
	retryHarmful  = 10 * time.Minute
	retryUnclear  = time.Minute
)

var hazards = map[protocol.Carrier]string{
	protocol.CarrierFlowLabel: "the path reorders packets whose flow labels differ",
	protocol.CarrierOption:    "packets with the option are dropped, or the option is removed or ignored",
}

// State is what the rounds so far have shown of one route's carrier. The zero State has had none.
type State struct {
	safe, harmful bool
	obstacle      string
	next          time.Duration // when the next round is due
	tried         time.Duration // when the last finished round began
	unclear       int           // such rounds in a row
	// troubled is when replies began to go missing, or zero.
	troubled time.Duration
}

// Safe reports whether the carrier may be put on users' packets.
func (s *State) Safe() bool { return s.safe }

// Obstacle says why the carrier is not in use, once a round has said so.
func (s *State) Obstacle() string { return s.obstacle }

// Note takes whether the route's replies are missing now.
func (s *State) Note(now time.Duration, troubled bool) {
	if !troubled {
		s.troubled = 0
	} else if s.troubled == 0 {
		s.troubled = now
	}
}

// Doubtful reports trouble that may be the carrier's doing, and so ours.
func (s *State) Doubtful() bool { return s.troubled != 0 && s.tried < s.troubled }

// Awaited reports that a verdict waits for the next round.
func (s *State) Awaited() bool { return s.safe && s.Doubtful() || !s.safe && s.obstacle == "" }

// Due reports whether a round should begin. Only a route that is wanted is tried by the clock.
func (s *State) Due(now time.Duration, wanted bool) bool {
	return now >= s.next && wanted || s.safe && (s.Doubtful() || s.troubled != 0 && now >= s.tried+retryTroubled)
}

// RetryNow makes a round due for a carrier that is not in use.
func (s *State) RetryNow() {
	if !s.safe {
		s.next = 0
	}
}

// Conclude takes the result of a round, and reports whether that is news. An unclear
// one changes nothing: it is what a diversion looks like.
func (s *State) Conclude(began, now time.Duration, carrier protocol.Carrier, result Result, grounds string) (news bool) {
	switch s.tried = began; result {
	case Harmful:
		news = !s.harmful
		s.safe, s.harmful, s.next = false, true, now+retryHarmful
		s.obstacle = fmt.Sprintf("not stamping, as the carrier %s fails here: %s (%s)", carrier, hazards[carrier], grounds)
	case Safe:
		news = !s.safe
		s.safe, s.harmful, s.obstacle, s.unclear, s.next = true, false, "", 0, now+retrySafe
	default:
		s.next, s.unclear = now+min(time.Second<<s.unclear-time.Second, retryUnclear), min(s.unclear+1, 8)
		if !s.safe && !s.harmful && s.unclear > 1 {
			s.obstacle = fmt.Sprintf("not stamping, as the carrier %s has not passed its trial: %s", carrier, grounds)
		}
	}
	return news
}
