// Package report words how a recorder stands: as its status, as conditions for alerts, and
// as metrics. It only reads the State that it is given.
package report

import (
	"time"

	"github.com/routeproof/routeproof/internal/ops/status"
	"github.com/routeproof/routeproof/internal/promise/recorder/checker"
	"github.com/routeproof/routeproof/internal/promise/recorder/peering"
)

// State is a recorder at one time.
type State struct {
	Time time.Time
	// Recorder lacks its neighbours, which are in order in Neighbours.
	Recorder   status.Recorder
	Neighbours []Neighbour
	// Damage is what is wrong with the log, if anything.
	Damage error
}

// A Neighbour is our session with one, and its promises to us.
type Neighbour struct {
	peering.Status
	Address  string
	Promises []checker.Promise
}

// Status is what "routeproof spider status" shows.
func (s State) Status() status.Recorder {
	s.Recorder.Neighbours = []status.Neighbour{}
	for _, from := range s.Neighbours {
		n := status.Neighbour{
			ASN: from.ASN, Address: from.Address, Point: from.Point, Witness: from.Witness, Connected: from.Connected, Skew: from.Skew.Seconds(),
			Imports: from.Imports, Exports: from.Exports, Unacked: from.Unacked, Mismatches: from.Mismatches.Count, Promises: []status.Pledge{},
		}
		if !from.Witness || !from.Connected {
			n.Doubt = from.Doubt
		}
		for _, p := range from.Promises {
			n.Promises = append(n.Promises, p.Pledge)
		}
		s.Recorder.Neighbours = append(s.Recorder.Neighbours, n)
	}
	return s.Recorder
}
