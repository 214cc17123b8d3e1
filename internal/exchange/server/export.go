package server

import (
	"bytes"

	"github.com/routeproof/routeproof/internal/exchange/circuit"
	"github.com/routeproof/routeproof/internal/exchange/gmw"
	"github.com/routeproof/routeproof/internal/exchange/wire"
)

// A batch is events in order, with the input of EXPORT-ALL for the announcements among them.
type batch struct {
	events []wire.Event
	routes []circuit.Route
}

func (b *batch) add(e wire.Event, share circuit.Route) {
	if b.events = append(b.events, e); e.Kind == wire.Announced {
		b.routes = append(b.routes, share)
	}
}

// export runs EXPORT-ALL for the slots from first up to end, and sends the batch to those that have joined.
func (e *epoch) export(b batch, first, end int) (err error) {
	if len(b.events) == 0 {
		return nil
	}
	if e.keys, err = circuit.ExportAll(e.party, e.keys, b.routes, first, end); err != nil {
		return err
	}
	// Members share one encoding, but for those whose own AS is in it.
	encodings := map[uint32][]byte{}
	for _, event := range b.events {
		if event.Kind <= wire.Withdrew {
			encodings[e.roster[event.Slot].ASN] = nil
		}
	}
	each := gmw.KeySize * len(b.routes)
	for i, seat := range e.seats[first:end] {
		if seat.conn == nil {
			continue
		}
		asn := e.roster[first+i].ASN
		if _, involved := encodings[asn]; !involved {
			asn = 0
		}
		if encodings[asn] == nil && e.party.First() {
			encodings[asn] = e.encode(b.events, asn)
		}
		seat.conn.send(e.eventsFrame(encodings[asn], bytes.Clone(e.keys[i*each:][:each])))
	}
	return nil
}

// encode blanks the routes of one AS.
func (e *epoch) encode(events []wire.Event, blank uint32) []byte {
	size := 0
	for _, event := range events {
		size += len(event.Sealed) + 64 // more than its other fields take
	}
	out := make([]byte, 0, size)
	for _, event := range events {
		if e.roster[event.Slot].ASN == blank {
			event = wire.Event{Kind: event.Kind, Slot: event.Slot}
		}
		out = event.Append(out)
	}
	return out
}

func (e *epoch) eventsFrame(events, keys []byte) wire.Frame {
	if !e.party.First() {
		events = nil
	}
	return wire.Frame{Kind: wire.Events, Public: events, Shares: keys}
}

// broadcast tells every member the round's news.
func (r *round) broadcast(reselect bool) error {
	if err := r.export(r.news, 0, len(r.seats)); err != nil || !reselect && len(r.settled) == 0 {
		return err
	}
	for _, seat := range r.seats {
		// A member that is still being sent the table hears at the end who has settled.
		if seat.conn != nil && len(r.settled) > 0 && !seat.dumping {
			seat.conn.send(r.eventsFrame(r.settled, nil))
		}
		if seat.conn != nil && reselect {
			seat.conn.send(wire.Frame{Kind: wire.Reselect})
		}
	}
	return nil
}

// dumpRoutes is the most routes that one member's dump takes in a round.
const dumpRoutes = 512

// dump sends new members some of the routes from before they joined, as fast
// as they read. Later changes reach them as news, and remove the route from the dump.
func (r *round) dump(slots []int) error {
	sent := 0
	for _, slot := range slots {
		seat := &r.seats[slot]
		if !seat.dumping || sent >= 16*dumpRoutes {
			continue
		}
		var b batch
		done := true
		for _, s := range r.table.from(seat.dumpNext) {
			if s.number >= seat.dumpEnd {
				break
			} else if len(b.routes) == dumpRoutes {
				done = false
				break
			}
			if seat.dumpNext = s.number + 1; !s.gone {
				b.add(s.Event, s.share)
			}
		}
		for other := 0; done && other < len(r.seats); other++ {
			if r.seats[other].settled {
				b.add(wire.Event{Kind: wire.Settled, Slot: other}, circuit.Route{})
			}
		}
		seat.dumping = !done
		seat.conn.dumping.Store(!done)
		sent, r.nextDumped = sent+len(b.routes), slot+1
		r.work++
		if err := r.export(b, slot, slot+1); err != nil {
			return err
		}
	}
	return nil
}
