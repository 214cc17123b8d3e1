//go:build linux

package bpf

import (
	"encoding/binary"
	"net/netip"
	"sync/atomic"
	"time"

	"github.com/routeproof/routeproof/internal/probe/protocol"
	"github.com/routeproof/routeproof/internal/sys/clock"
)

// departures is the daemon's side of the egress program.
type departures struct {
	ids     []uint64
	packets []stampAwaited
	events  *ring[stampDeparture]
	// names are those of the uplinks, by index.
	names atomic.Pointer[map[uint32]string]
}

// DrainDepartures passes on every probe that was seen to leave so far. Drain has
// each of them by then.
func (s *Stamper) DrainDepartures(handle func(Departure)) error {
	return s.departures.events.drain(func(e *stampDeparture) {
		d := Departure{
			Token: e.Token, MAC: e.Mac, Source: addrOf(e.Source),
			Protocol: e.Content.Protocol, Port: e.Content.Port, TTL: e.Content.Ttl, Payload: e.Content.Payload,
			Runs: e.Run, Segments: e.Segments, Length: e.Length,
		}
		if names := s.departures.names.Load(); names != nil {
			d.Interface = (*names)[e.Ifindex]
		}
		handle(d)
	})
}

// Await has the egress program look for a probe that the caller sends next, as a
// whole tag or as fragments. It does what await of c/awaited.h does.
func (s *Stamper) Await(to netip.Addr, fragments [protocol.Fragments]uint16, whole bool, token uint64) {
	address, ids := to.As16(), fragments[:]
	a := stampAwaited{
		Token: token, Check: binary.LittleEndian.Uint64(address[:]) ^ binary.LittleEndian.Uint64(address[8:]),
		Deadline: uint64(clock.Now()+time.Second) + s.control.ClockOffset, Slot: uint16(s.maps[stampMapProgress].MaxEntries() - 1),
	}
	if whole {
		a.Check, ids = a.Check^uint64(ids[1])<<16^uint64(ids[2]), ids[:1]
	}
	for step, id := range ids {
		a.Step, a.Last = uint8(step), flag(step == len(ids)-1)
		s.departures.packets[id] = a
		atomic.OrUint64(&s.departures.ids[id/64], 1<<(id%64))
	}
}
