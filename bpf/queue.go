//go:build linux

package bpf

import (
	"sync/atomic"

	"github.com/routeproof/routeproof/internal/probe/protocol"
)

// gate is GATE of c/probe.h: one packet in so many looks up its route.
const gate = 16

// MaxProbability is the highest chance with which a packet can start a probe.
const MaxProbability = 1.0 / gate

// SetProbability sets the chance that an eligible packet on route starts a probe.
func (s *Stamper) SetProbability(route RouteID, p float64) {
	atomic.StoreUint32(&s.routes[route].Threshold, uint32(max(0, min(p*gate, 1))*(1<<31)))
}

// Room is how many more tickets route's queue takes.
func (s *Stamper) Room(route RouteID) int {
	r := &s.routes[route]
	return int(s.depth - (r.Tail - atomic.LoadUint32(&r.Head)))
}

// Queued is how many tickets wait on route.
func (s *Stamper) Queued(route RouteID) int { return int(s.depth) - s.Room(route) }

// Enqueue queues the IDs of one probe on route, or reports false if there is no
// Room. The token comes back in Sent.
func (s *Stamper) Enqueue(route RouteID, fragments [protocol.Fragments]uint16, token uint64) bool {
	if s.Room(route) == 0 {
		return false
	}
	r := &s.routes[route]
	s.tickets[uint32(route)*s.depth+r.Tail&(s.depth-1)] = stampTicket{Fragment: fragments, Token: token}
	atomic.AddUint32(&r.Tail, 1)
	return true
}

// Flush discards the tickets queued on route. Probes under way still finish.
func (s *Stamper) Flush(route RouteID) {
	r := &s.routes[route]
	atomic.StoreUint32(&r.Head, r.Tail)
}

// RouteCounters reads route's counters.
func (s *Stamper) RouteCounters(route RouteID) RouteCounters {
	r := &s.routes[route]
	c := RouteCounters{
		ExtraFinished: atomic.LoadUint64(&r.ExtraFinished),
		Extra:         atomic.LoadUint64(&r.Extra),
		Finished:      atomic.LoadUint64(&r.Finished),
		Starved:       atomic.LoadUint64(&r.Starved),
		Started:       atomic.LoadUint64(&r.Started),
		Drawn:         atomic.LoadUint64(&r.Drawn),
		Fit:           atomic.LoadUint64(&r.Fit),
	}
	c.Packets = c.Fit + atomic.LoadUint64(&r.Unfit)
	return c
}
