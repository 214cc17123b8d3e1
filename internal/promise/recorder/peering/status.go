package peering

import (
	"slices"
	"time"

	"github.com/routeproof/routeproof/internal/promise/recorder/delivery"
	"github.com/routeproof/routeproof/internal/promise/vpref"
)

// Status is how a session stands.
type Status struct {
	Neighbour
	Connected bool
	// Doubt is why a commitment would leave it out, and Silence why its signed routes may be stale.
	Doubt, Silence string
	// TakesPart says that our promises count on it.
	TakesPart        bool
	Skew             time.Duration
	Imports, Exports int
	// Unacked counts our batches that wait, the first since WaitingSince.
	Unacked      int
	WaitingSince time.Time
	// Mismatches are stale unless Comparable.
	Mismatches delivery.Lasting
	Comparable bool
}

// Status returns a session's.
func (x *Exchange) Status(now time.Time, s *Session) Status {
	x.mu.Lock()
	defer x.mu.Unlock()
	window := s.window(x.settings.Window)
	longest := x.own.longestWindow(window)
	for _, t := range s.in.terms {
		longest = max(longest, t.Window)
	}
	status := Status{
		Neighbour: s.Neighbour, Connected: s.in.line != nil && s.out.line != nil, Doubt: s.doubt, Silence: s.silence(now, window), Skew: s.in.skew(),
		TakesPart: slices.ContainsFunc(x.own, func(e *vpref.Elector) bool { return e.TakesPart(s.ASN) }),
		Imports:   s.in.log.In.Len(), Exports: s.out.signed.Len(), Unacked: len(s.out.signed.Recent),
		Mismatches: s.delivery.Lasting(now, longest), Comparable: s.delivery.Whole(),
	}
	if status.Unacked > 0 {
		status.WaitingSince = s.out.signed.Recent[0].Time
	}
	return status
}

// Routes is how many prefixes are held from the feed with that index.
func (x *Exchange) Routes(index int) int {
	x.mu.Lock()
	defer x.mu.Unlock()
	return x.router.Routes(index)
}

// Totals returns those since New.
func (x *Exchange) Totals() Totals {
	x.mu.Lock()
	defer x.mu.Unlock()
	return x.box.totals
}
