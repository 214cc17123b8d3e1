// Package ledger matches replies to the probes that wait for them, and releases
// each probe's outcome when its deadline has passed, in sending order. Replies
// arrive before timeouts do, so counting on arrival would bias every test.
//
// Times are offsets on any one monotonic clock. A Ledger is not safe for
// concurrent use.
package ledger

import (
	"net/netip"
	"time"

	"github.com/routeproof/routeproof/internal/probe/protocol"
	"github.com/routeproof/routeproof/internal/sys/fifo"
	"github.com/routeproof/routeproof/tables"
)

// An Outcome is what came of a probe: Valid, Missing, or a set of Wrong… flags
// from an authentic reply.
type Outcome uint8

// The outcomes.
const (
	Missing Outcome = 0
	Valid   Outcome = 1 << (iota - 1)
	WrongPredecessor
	WrongSource
	WrongDestination
	WrongLength
)

// Invalid reports an authentic reply that differs from the probe.
func (o Outcome) Invalid() bool { return o > Valid }

// A Probe is a tag whose last fragment has left. Owner is the caller's.
type Probe[T any] struct {
	Owner T
	Grant *protocol.Expander
	Index uint32
	Sent  time.Duration
	Flow  uint64
	Route protocol.RouteID
	// Destination is for the caller.
	Destination netip.Addr
	Length      uint16 // zero if replies are not bound to a length

	Outcome Outcome
	handle  uint64
}

// A Ledger holds the probes whose deadline has not passed.
type Ledger[T any] struct {
	limit    int
	pending  fifo.Queue[Probe[T]]
	settled  uint64 // the serial number of the oldest pending probe
	expected *tables.Expected
}

// New returns a ledger for at most limit pending probes.
func New[T any](limit int) *Ledger[T] {
	return &Ledger[T]{limit: limit, expected: tables.NewExpected()}
}

// Len is the number of pending probes.
func (l *Ledger[T]) Len() int { return l.pending.Len() }

// Add enters a probe. It reports false, and the probe counts for nothing, when
// the ledger is full or already waits for that tuple.
func (l *Ledger[T]) Add(p Probe[T]) bool {
	p.handle, p.Outcome = p.Grant.Handle(p.Index), Missing
	if l.Len() >= l.limit || !l.expected.Add(p.handle, l.settled+uint64(l.Len())) {
		return false
	}
	l.pending.Push(p)
	return true
}

// Receive reports whether reply is authentic and answers a pending probe. A
// fake leaves the probe pending. Of several authentic replies, which two routers
// of one AS may send, an invalid one wins whatever their order.
func (l *Ledger[T]) Receive(reply *protocol.Reply) bool {
	serial, ok := l.expected.Find(reply.Handle())
	if !ok {
		return false
	}
	p := l.pending.At(int(serial - l.settled))
	tuple := p.Grant.Tuple(p.Index)
	seen, ok := reply.Open(&tuple)
	if !ok {
		return false
	}
	wrong := p.Outcome &^ Valid
	if !seen.FromPredecessor {
		wrong |= WrongPredecessor
	}
	if seen.Route.Source() != p.Route.Source() {
		wrong |= WrongSource
	}
	if seen.Route.Destination() != p.Route.Destination() {
		wrong |= WrongDestination
	}
	if p.Length != 0 && seen.Length != p.Length {
		wrong |= WrongLength
	}
	p.Outcome = max(wrong, Valid)
	return true
}

// Settle removes the probes sent before cutoff, and passes each one on. The
// pointer holds only during the call.
func (l *Ledger[T]) Settle(cutoff time.Duration, settle func(*Probe[T])) {
	for l.Len() > 0 && l.pending.At(0).Sent < cutoff {
		p := l.pending.At(0)
		l.expected.Remove(p.handle)
		settle(p)
		l.pending.Pop()
		l.settled++
	}
}
