package server

import (
	"encoding/binary"
	"maps"
	"math/bits"
	"slices"

	"github.com/routeproof/routeproof/internal/exchange/circuit"
	"github.com/routeproof/routeproof/internal/exchange/wire"
)

// asked is one member's frame of queries.
type asked struct {
	slot    int
	queries []wire.Query
}

// padded is the size of circuit for so many candidates. Few sizes make few evaluations in a round.
func padded(candidates int) int {
	if candidates <= 4 {
		return candidates
	}
	return 1 << bits.Len(uint(candidates-1))
}

func (r *round) ask(slot int, queries []wire.Query) {
	r.asked = append(r.asked, asked{slot, queries})
	for _, q := range queries {
		r.work += circuit.SelectCost(padded(len(q.Slots)), 1).Narrow
	}
}

// answer runs SELECT-BEST once for each size of circuit, with a lane for each query of any member.
func (r *round) answer() (err error) {
	if len(r.asked) == 0 {
		return nil
	}
	inputs := map[int][]circuit.Candidate{}
	for _, a := range r.asked {
		for _, q := range a.queries {
			n := padded(len(q.Slots))
			inputs[n] = r.appendLane(inputs[n], a.slot, q, n)
		}
	}
	choices := map[int][]circuit.Choice{}
	for _, n := range slices.Sorted(maps.Keys(inputs)) {
		if choices[n], err = circuit.SelectBest(r.party, inputs[n], n); err != nil {
			return err
		}
	}
	for _, a := range r.asked {
		f := wire.Frame{Kind: wire.Choices}
		for _, q := range a.queries {
			n := padded(len(q.Slots))
			f.Shares, choices[n] = binary.BigEndian.AppendUint16(f.Shares, uint16(choices[n][0])), choices[n][1:]
		}
		r.seats[a.slot].conn.send(f)
		r.server.counts.selections.Add(uint64(len(a.queries)))
	}
	return nil
}

// appendLane joins the asker's ranks to the announcers' policies and the exchange's port load.
func (r *round) appendLane(lanes []circuit.Candidate, asker int, q wire.Query, size int) []circuit.Candidate {
	for i, slot := range q.Slots {
		c := circuit.Candidate(q.Ranks[i])&circuit.MemberBits | circuit.Candidate(r.headroom[slot])<<circuit.HeadroomShift
		if route := r.table.bySlot[slot][q.Tag]; route != nil {
			c |= circuit.Exported * circuit.Candidate(route.share.Policy.Bit(asker))
		}
		lanes = append(lanes, c)
	}
	return append(lanes, make([]circuit.Candidate, size-len(q.Slots))...)
}
