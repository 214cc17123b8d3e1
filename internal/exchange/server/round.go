package server

import (
	"fmt"
	"maps"
	"slices"

	"github.com/routeproof/routeproof/internal/exchange/circuit"
	"github.com/routeproof/routeproof/internal/exchange/link"
	"github.com/routeproof/routeproof/internal/exchange/wire"
)

// roundBudget is the work, in triples or in bytes of routes, after which a round takes no more
// requests. Both servers must use the same value, so it is part of the protocol.
const roundBudget = 1 << 18

// A round is one batch of work, the same at both servers.
type round struct {
	*epoch
	work    int
	news    batch
	settled []byte // events
	asked   []asked
}

// round reports whether it did anything, in which case there may be more to do.
func (e *epoch) round() (busy bool, err error) {
	ours := e.offer()
	data, err := e.link.Channel(link.Control).Exchange(ours.encode())
	if err != nil {
		return false, err
	}
	theirs, err := parseOffer(data, len(e.seats))
	if err != nil {
		return false, err
	}
	if theirs.flags&offersRoster != 0 {
		e.theirs = theirs.roster
	}
	flags := ours.flags | theirs.flags
	if flags&offersRoster != 0 {
		if err := e.checkRoster(); err != nil {
			return false, err
		}
	}

	r := round{epoch: e}
	askers, feeders := r.seatMembers(ours.seats, theirs.seats)
	for _, slot := range rotate(askers, e.nextServed) {
		if r.work < roundBudget {
			r.serve(slot)
			e.nextServed = slot + 1
		}
	}
	if err := r.broadcast(flags&offersReselect != 0); err != nil {
		return false, err
	}
	if err := r.answer(); err != nil {
		return false, err
	}
	err = r.dump(rotate(feeders, e.nextDumped))
	e.routes.Store(int64(e.table.live))
	return r.work > 0, err
}

// rotate begins a sorted list at the first slot from start on.
func rotate(slots []int, start int) []int {
	i, _ := slices.BinarySearch(slots, start)
	return slices.Concat(slots[i:], slots[:i])
}

// seatMembers lets members join and leave. It returns those whose next request is at
// both servers, and those for whose dump both have room.
func (r *round) seatMembers(ours, theirs map[int]seatOffer) (askers, feeders []int) {
	all := maps.Clone(theirs)
	maps.Copy(all, ours)
	for _, slot := range slices.Sorted(maps.Keys(all)) {
		a, b := ours[slot], theirs[slot]
		switch both := a.flags & b.flags; {
		case r.seats[slot].conn == nil:
			if both&joining != 0 && a.tag == b.tag {
				r.join(slot, a.joiner)
			}
		case (a.flags|b.flags)&leaving != 0:
			r.leave(slot, hungUp, "the session with the other server ended")
		case both&asking != 0 && a.tag != b.tag:
			r.leave(slot, malformed, "the two servers were sent different messages")
		default:
			if both&asking != 0 {
				askers = append(askers, slot)
			}
			if both&hungry != 0 {
				feeders = append(feeders, slot)
			}
		}
	}
	return askers, feeders
}

func (r *round) join(slot int, c *conn) {
	r.mu.Lock()
	if r.waiting[slot] == c {
		delete(r.waiting, slot)
	}
	r.mu.Unlock()
	r.seats[slot] = seat{conn: c, dumping: true, dumpEnd: r.table.next}
	c.dumping.Store(true)
	c.send(wire.WelcomeFrame(slot, r.encodedRoster))
	r.work++
	r.joined.Add(1)
	r.server.log.Info("member joined", "member", r.roster[slot].Name)
}

func (r *round) leave(slot int, why cause, reason string) {
	c := r.seats[slot].conn
	c.close(why, reason)
	end := c.ending.Load()
	r.seats[slot] = seat{settled: true}
	r.table.removeAll(slot)
	r.news.add(wire.Event{Kind: wire.Left, Slot: slot}, circuit.Route{})
	r.work++
	r.joined.Add(-1)
	r.server.counts.left[end.cause].Add(1)
	log := r.server.log.Warn
	if end.cause == hungUp {
		log = r.server.log.Info
	}
	log("member left", "member", r.roster[slot].Name, "reason", end.reason)
}

// serve takes one request.
func (r *round) serve(slot int) {
	seat := &r.seats[slot]
	request := seat.head
	seat.head = nil
	r.work++
	switch request.kind {
	case wire.Updates:
		r.update(slot, request.updates)
	case wire.Queries:
		r.ask(slot, request.queries)
	default:
		if !seat.settled {
			seat.settled, r.settled = true, wire.Event{Kind: wire.Settled, Slot: slot}.Append(r.settled)
		}
	}
}

func (r *round) update(slot int, updates []wire.Update) {
	for _, u := range updates {
		event := wire.Event{Kind: wire.Announced, Slot: slot, Tag: wire.TagOf(r.party.Session(), u.Prefix)}
		existed := r.table.remove(slot, event.Tag)
		switch limit := r.roster[slot].MaxPrefixes; {
		case len(u.Sealed) == 0 && !existed:
			continue
		case len(u.Sealed) == 0:
			event.Kind = wire.Withdrew
			r.work += 32
			r.server.counts.withdrawals.Add(1)
		case len(r.table.bySlot[slot]) >= int(limit):
			r.leave(slot, overLimit, fmt.Sprintf("the member announced more than its max_prefixes of %d", limit))
			return
		default:
			r.work += max(len(r.seats), len(u.Sealed))
			if r.party.First() {
				event.Commitment, event.Sealed = u.Salt.Commit(u.Prefix), u.Sealed
			}
			r.table.add(event, u.Share)
			r.server.counts.announcements.Add(1)
		}
		r.news.add(event, u.Share)
	}
}
