// Package ledger matches replies to the probes that wait for them, and releases
// each probe's outcome when its deadline has passed, in sending order. Replies
// arrive before timeouts do, so counting on arrival would bias every test.
//
// Times are offsets on any one monotonic clock. A Ledger is not safe for
// concurrent use.
package ledger

import (
	"time"

	"github.com/routeproof/routeproof/internal/probe/protocol"
	"github.com/routeproof/routeproof/internal/sys/fifo"
	"github.com/routeproof/routeproof/tables"
)

// laneShift parts a lane from a serial number within it.
const laneShift = 44

// A Probe is a tag whose last fragment has been stamped. Owner is the caller's.
type Probe[T any] struct {
	Owner T
	Grant *protocol.Expander
	Index uint32
	// Lane is a small number that probes with the same deadline share.
	Lane uint32
	Sent time.Duration
	Flow uint64
	Packet

	Outcome Outcome
	Remarks
	handle uint64
}

// A Ledger holds the probes whose deadline has not passed.
type Ledger[T any] struct {
	limit, pending int
	lanes          []lane[T]
	expected       *tables.Expected
}

type lane[T any] struct {
	fifo.Queue[Probe[T]]
	settled uint64 // the serial number of the oldest pending probe
}

// New returns a ledger for at most limit pending probes.
func New[T any](limit int) *Ledger[T] {
	return &Ledger[T]{limit: limit, expected: tables.NewExpected()}
}

// Len is the number of pending probes.
func (l *Ledger[T]) Len() int { return l.pending }

// Add enters a probe. It reports false, and the probe counts for nothing, when
// the ledger is full or already waits for that tuple.
func (l *Ledger[T]) Add(p Probe[T]) bool {
	for len(l.lanes) <= int(p.Lane) {
		l.lanes = append(l.lanes, lane[T]{settled: uint64(len(l.lanes)) << laneShift})
	}
	in := &l.lanes[p.Lane]
	p.handle, p.Outcome = p.Grant.Handle(p.Index), Missing
	if l.pending >= l.limit || !l.expected.Add(p.handle, in.settled+uint64(in.Len())) {
		return false
	}
	in.Push(p)
	l.pending++
	return true
}

// Find returns the pending probe that has a handle, or nil. The pointer holds until the next Add or Settle.
func (l *Ledger[T]) Find(handle uint64) *Probe[T] {
	serial, ok := l.expected.Find(handle)
	if !ok {
		return nil
	}
	in := &l.lanes[serial>>laneShift]
	return in.At(int(serial - in.settled))
}

// Receive reports whether reply is authentic and answers a pending probe. A
// fake leaves the probe pending. Of several authentic replies, which two routers
// of one AS may send, the weightiest wins whatever their order.
func (l *Ledger[T]) Receive(reply *protocol.Reply) bool {
	p := l.Find(reply.Handle())
	if p == nil {
		return false
	}
	tuple := p.Grant.Tuple(p.Index)
	seen, ok := reply.Open(&tuple)
	if !ok {
		return false
	}
	loser := p.compare(seen, &tuple)
	var shortfall float32
	if seen.Full && !p.AnyLength {
		shortfall = float32(p.Runs.Shortfall(seen.Runs))
	}
	if gain := weight(loser, seen.Unvouched) - weight(p.Outcome, p.Unvouched); gain > 0 || gain == 0 && shortfall < p.Shortfall {
		p.Outcome, loser = loser, p.Outcome
		p.Remarks = Remarks{Unvouched: seen.Unvouched, Plain: !seen.Full, Outranked: p.Outranked, Neighbor: seen.Neighbor, Shortfall: shortfall}
		if seen.Full {
			p.HopsLeft, p.HopsGone = seen.TTL, p.TTL-min(seen.TTL, p.TTL)
		}
	}
	if p.Outcome == Valid && loser.Invalid() {
		p.Outranked = loser
	}
	return true
}

// Settle removes the probes that were sent before their lane's cutoff, and passes each
// one on. The pointer holds only during the call.
func (l *Ledger[T]) Settle(cutoff func(lane int) time.Duration, settle func(*Probe[T])) {
	for i := range l.lanes {
		for in := &l.lanes[i]; in.Len() > 0 && in.At(0).Sent < cutoff(i); in.Pop() {
			p := in.At(0)
			l.expected.Remove(p.handle)
			settle(p)
			in.settled++
			l.pending--
		}
	}
}
