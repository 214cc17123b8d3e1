package server

import (
	"sync/atomic"

	"github.com/routeproof/routeproof/internal/exchange/link"
)

// A cause is why a member left.
type cause int

const (
	hungUp cause = iota
	replaced
	slow
	malformed
	overLimit
)

var causeNames = [...]string{"hung_up", "replaced", "slow", "malformed", "max_prefixes"}

type counts struct {
	epochs, refused, announcements, withdrawals, selections atomic.Uint64

	left [len(causeNames)]atomic.Uint64
}

// Stats hold nothing that a server may not know.
type Stats struct {
	// Totals since start.
	Epochs, Refused, Announcements, Withdrawals, Selections uint64
	// Left is by cause.
	Left map[string]uint64

	// The rest are of the present epoch.
	Paired                                             bool
	Members, Disputed, Joined, Routes                  int
	TriplesMade, TriplesReady, SetupBytes, OnlineBytes uint64
}

// Stats returns the present figures.
func (s *Server) Stats() Stats {
	c := &s.counts
	out := Stats{
		Epochs: c.epochs.Load(), Refused: c.refused.Load(), Announcements: c.announcements.Load(),
		Withdrawals: c.withdrawals.Load(), Selections: c.selections.Load(), Left: map[string]uint64{},
	}
	for i, name := range causeNames {
		out.Left[name] = c.left[i].Load()
	}
	if e := s.epoch.Load(); e != nil {
		out.Paired, out.Members, out.Disputed, out.Joined, out.Routes = true, len(e.roster), int(e.disputed.Load()), int(e.joined.Load()), int(e.routes.Load())
		out.TriplesMade, out.TriplesReady = e.party.Triples()
		out.SetupBytes = e.link.Channel(link.Narrow).Bytes() + e.link.Channel(link.Wide).Bytes()
		out.OnlineBytes = e.link.Channel(link.Online).Bytes()
	}
	return out
}
