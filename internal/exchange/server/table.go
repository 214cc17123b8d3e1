package server

import (
	"cmp"
	"slices"

	"github.com/routeproof/routeproof/internal/exchange/circuit"
	"github.com/routeproof/routeproof/internal/exchange/wire"
)

// A stored route is sealed, with our shares of its key and policy.
type stored struct {
	wire.Event
	share  circuit.Route
	number uint64
	gone   bool
}

// A table holds each member's present routes.
type table struct {
	bySlot []map[wire.Tag]*stored
	// log is in order of number, which gives both servers the same order for a dump.
	log  []*stored
	next uint64
	live int
}

func newTable(members int) table { return table{bySlot: make([]map[wire.Tag]*stored, members)} }

func (t *table) add(e wire.Event, share circuit.Route) {
	slot := e.Slot
	if t.bySlot[slot] == nil {
		t.bySlot[slot] = map[wire.Tag]*stored{}
	}
	if len(t.log) > 2*t.live+64 {
		t.log = slices.DeleteFunc(t.log, func(s *stored) bool { return s.gone })
	}
	s := &stored{Event: e, share: share, number: t.next}
	t.bySlot[slot][e.Tag], t.log = s, append(t.log, s)
	t.next++
	t.live++
}

func (t *table) remove(slot int, tag wire.Tag) (existed bool) {
	s, existed := t.bySlot[slot][tag]
	if existed {
		*s = stored{number: s.number, gone: true}
		delete(t.bySlot[slot], tag)
		t.live--
	}
	return existed
}

func (t *table) removeAll(slot int) {
	for tag := range t.bySlot[slot] {
		t.remove(slot, tag)
	}
	t.bySlot[slot] = nil
}

// from returns the log from a number on. It includes routes that are gone.
func (t *table) from(number uint64) []*stored {
	i, _ := slices.BinarySearchFunc(t.log, number, func(s *stored, n uint64) int { return cmp.Compare(s.number, n) })
	return t.log[i:]
}
