// Package report words how a recorder stands: as its status, as conditions for alerts, and
// as metrics. It only reads the State that it is given.
package report

import (
	"fmt"
	"time"

	"github.com/routeproof/routeproof/internal/ops/monitor"
	"github.com/routeproof/routeproof/internal/ops/status"
	"github.com/routeproof/routeproof/internal/promise/recorder/checker"
	"github.com/routeproof/routeproof/internal/promise/recorder/link"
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
			Imports: from.Imports, Exports: from.Exports, Unacked: from.Unacked, Mismatches: from.Mismatches.Count, Promises: []status.Promised{},
		}
		if !from.Witness || !from.Connected {
			n.Doubt = from.Doubt
		}
		for _, p := range from.Promises {
			n.Promises = append(n.Promises, p.Promised)
		}
		s.Recorder.Neighbours = append(s.Recorder.Neighbours, n)
	}
	return s.Recorder
}

// Totals are counted from the recorder's start.
type Totals struct {
	Commitments
	Batches       peering.Totals
	Verifications map[status.PromiseState]uint64
	// Streams is the traffic of routes and commitments, and Requests that of verifying.
	Streams, Requests *link.Traffic
	LogWritten        uint64
	LogSize           int64
}

// Commitments counts a recorder's own, and tells of the last.
type Commitments struct {
	Signed, Missed uint64
	Last           time.Time
	Took           time.Duration
	// Checkpoint is the size of the last one.
	Checkpoint int
}

// Metrics labels only by what the operator has configured or enrolled.
func Metrics(m monitor.Scrape, s status.Recorder, t Totals) {
	m.Counter("commitments", "Commitments that were signed.", t.Signed)
	m.Counter("missed_commitments", "Intervals that passed while the last commitment was still being made.", t.Missed)
	m.Gauge("commit_seconds", "How long the last commitment took.", t.Took.Seconds())
	m.Counter("log_written_bytes", "Bytes added to the log.", t.LogWritten)
	m.Gauge("log_bytes", "The size of the log and its checkpoints.", float64(t.LogSize))
	m.Gauge("checkpoint_bytes", "The size of the last checkpoint since start.", float64(t.Checkpoint))
	for direction, n := range map[string]uint64{"sent": t.Batches.Sent, "received": t.Batches.Received, "retransmitted": t.Batches.Retransmitted} {
		m.Counter("batches", "Signed batches of routes.", n, "direction", direction)
	}
	for use, traffic := range map[string]*link.Traffic{"streams": t.Streams, "verification": t.Requests} {
		m.Counter("sent_bytes", "Bytes of TLS sent to other recorders.", traffic.Sent.Load(), "use", use)
		m.Counter("received_bytes", "Bytes of TLS received from other recorders.", traffic.Received.Load(), "use", use)
	}
	for _, state := range []status.PromiseState{status.Kept, status.Broken, status.Unchecked} {
		m.Counter("verifications", "Verifications of neighbours' commitments, by outcome.", t.Verifications[state], "state", string(state))
	}
	for _, f := range s.Feeds {
		m.Flag("feed_up", "Whether a feed is up and fresh.", f.Up, "feed", f.Name)
	}
	for _, n := range s.Neighbours {
		asn := fmt.Sprint(n.ASN)
		m.Flag("neighbor_connected", "Whether both streams with a neighbour are up.", n.Connected, "neighbor", asn)
		m.Flag("neighbor_in_doubt", "Whether a commitment would leave a neighbour out.", n.Doubt != "", "neighbor", asn)
		m.Gauge("signed_routes", "Signed routes that stand.", float64(n.Imports), "neighbor", asn, "direction", "in")
		m.Gauge("signed_routes", "Signed routes that stand.", float64(n.Exports), "neighbor", asn, "direction", "out")
		m.Gauge("unacknowledged_batches", "Batches that wait for a neighbour's acknowledgment.", float64(n.Unacked), "neighbor", asn)
		m.Gauge("mismatches", "Prefixes that BGP has not delivered as signed, for over a window.", float64(n.Mismatches), "neighbor", asn)
		m.Gauge("clock_skew_seconds", "How far a neighbour's clock is ahead.", n.Skew, "neighbor", asn)
		for _, p := range n.Promises {
			m.Gauge("promise_state", "1 for the state of each promise of a neighbour's.", 1, "neighbor", asn, "kind", p.Kind, "state", string(p.State))
		}
	}
}
