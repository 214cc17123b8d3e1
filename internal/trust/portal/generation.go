package portal

import (
	"errors"
	"time"

	"github.com/routeproof/routeproof/internal/probe/protocol"
)

// MinGeneration and MaxGeneration bound a generation's length.
const (
	MinGeneration = time.Hour
	MaxGeneration = 30 * 24 * time.Hour
)

// CheckClock compares a portal's clock, which is zero if it did not say, with ours.
func CheckClock(theirs, ours time.Time) error {
	if !theirs.IsZero() && theirs.Sub(ours).Abs() > protocol.ClockSkew {
		return errors.New("our clock and the portal's differ by more than five minutes; check NTP here, or tell its operator")
	}
	return nil
}

// InfoAt returns what a portal tells anyone at now. Generations are counted from
// 1970, so replicas agree on them. A generation's grants expire a quarter into the
// next, so that one issued at the last moment is still worth having.
func InfoAt(terms Terms, generation time.Duration, now time.Time) Info {
	length := int64(generation / time.Second)
	n := now.Unix() / length
	expiry := func(n int64) time.Time { return time.Unix((n+1)*length+length/4, 0).UTC() }
	return Info{Terms: terms, Time: now.UTC(), Generation: uint64(n), Expires: expiry(n), NextExpires: expiry(n + 1)}
}
