package circuit

import "github.com/routeproof/routeproof/internal/exchange/gmw"

// SelectCost is what SelectBest spends: three triples to enter each candidate,
// and fifteen to compare and one to choose in each match.
func SelectCost(candidates, lanes int) gmw.Cost {
	return gmw.Cost{Narrow: (3*candidates + 16*(candidates-1)) * gmw.Words(lanes)}
}

// SelectBest chooses among 1 to MaxCandidates candidates in each lane. The
// input lists them by lane. Shares of zero make a candidate that never wins.
func SelectBest(p *gmw.Party, in []Candidate, candidates int) ([]Choice, error) {
	lanes := len(in) / candidates
	s := p.Sliced(lanes)
	wires := make([][]gmw.Plane, candidates)
	for c := range wires {
		wires[c] = make([]gmw.Plane, candidateBits)
		for k := range wires[c] {
			wires[c][k] = s.Plane()
		}
	}
	for w := range gmw.Words(lanes) {
		var values [64]uint16
		group := in[64*w*candidates : min(64*(w+1), lanes)*candidates]
		for c := range wires {
			for i, at := 0, c; at < len(group); i, at = i+1, at+candidates {
				values[i&63] = uint16(group[at])
			}
			planes := gmw.Slice(&values)
			for k, wire := range wires[c] {
				wire[w] = planes[k]
			}
		}
	}
	bits := selectBest(s, wires)
	out := make([]Choice, 0, 64*gmw.Words(lanes))
	for w := range gmw.Words(lanes) {
		var planes [gmw.MaxWidth]uint64
		for k, bit := range bits {
			planes[k] = bit[w]
		}
		for _, v := range gmw.Unslice(planes) {
			out = append(out, Choice(v))
		}
	}
	return out[:lanes], s.Err()
}
