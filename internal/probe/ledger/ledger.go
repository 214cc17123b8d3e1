// Package ledger matches replies to the probes that wait for them, and releases
// each probe's outcome when its deadline has passed, in sending order. Replies
// arrive before timeouts do, so counting on arrival would bias every test.
//
// Times are offsets on any one monotonic clock. A Ledger is not safe for
// concurrent use.
package ledger

import (
	"net/netip"
	"strings"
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

// Differences lists what an invalid reply got wrong.
func (o Outcome) Differences() string {
	var wrong []string
	for i, name := range []string{"predecessor", "source", "destination", "length"} {
		if o&(WrongPredecessor<<i) != 0 {
			wrong = append(wrong, name)
		}
	}
	return strings.Join(wrong, ", ")
}

// A Probe is a tag whose last fragment has been stamped. Owner is the caller's.
type Probe[T any] struct {
	Owner T
	Grant *protocol.Expander
	Index uint32
	Sent  time.Duration
	Flow  uint64
	// Route is what a reply must name, or else Translated, if a NAT on the way makes that of it.
	Route, Translated protocol.RouteID
	// Destination is for the caller.
	Destination netip.Addr
	Length      uint16
	AnyLength   bool // replies are not bound to the length

	Outcome Outcome
	// Unvouched is set if the prover could not see which neighbour the probe came from.
	Unvouched bool
	handle    uint64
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

// Find returns the pending probe that has a handle, or nil. The pointer holds until the next Add or Settle.
func (l *Ledger[T]) Find(handle uint64) *Probe[T] {
	serial, ok := l.expected.Find(handle)
	if !ok {
		return nil
	}
	return l.pending.At(int(serial - l.settled))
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
	var wrong Outcome
	if !seen.FromPredecessor {
		wrong |= WrongPredecessor
	}
	if seen.Route.Source() != p.Route.Source() && (p.Translated == protocol.RouteID{} || seen.Route.Source() != p.Translated.Source()) {
		wrong |= WrongSource
	}
	if seen.Route.Destination() != p.Route.Destination() {
		wrong |= WrongDestination
	}
	if !p.AnyLength && seen.Length != p.Length {
		wrong |= WrongLength
	}
	if outcome := max(wrong, Valid); weight(outcome, seen.Unvouched) > weight(p.Outcome, p.Unvouched) {
		p.Outcome, p.Unvouched = outcome, seen.Unvouched
	}
	return true
}

// weight ranks replies. Anyone downstream can replay a tag, but only the real packet gets a
// valid reply. A prover that cannot see the predecessor does not overrule one that can.
func weight(o Outcome, unvouched bool) int {
	switch {
	case o == Missing:
		return 0
	case o == Valid && !unvouched:
		return 4
	case o == WrongPredecessor:
		return 3
	case o == Valid:
		return 2
	}
	return 1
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
