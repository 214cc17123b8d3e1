package circuit

import "github.com/routeproof/routeproof/internal/exchange/gmw"

// A Candidate is the input of SELECT-BEST for one route and one member. The
// member supplies the low byte, the announcer Exported, and the exchange the headroom.
type Candidate uint16

// The fields of a Candidate. Its low four bits are the member's rank, which is at least 1 if Wanted.
const (
	MaxRank = 15
	// Wanted says that the member would use the route.
	Wanted Candidate = 1 << wantedBit
	// PortFirst makes headroom the high half of the preference, and rank the low half.
	PortFirst Candidate = 1 << portFirstBit
	// MemberBits are the bits that the member supplies.
	MemberBits = MaxRank | Wanted | PortFirst
	// Exported is the member's bit of the route's policy.
	Exported Candidate = 1 << exportedBit
	// HeadroomShift is the place of four bits that are higher for a less loaded port.
	HeadroomShift = 8
	MaxHeadroom   = 15

	wantedBit, portFirstBit, exportedBit = 4, 5, 6
	candidateBits                        = 12
)

// A Choice is the output of SELECT-BEST: Found and the winner's position, or zero.
type Choice uint16

const (
	// Found says that some candidate was both wanted and exported.
	Found Choice = 1 << positionBits
	// MaxCandidates is the most routes that one selection compares.
	MaxCandidates = 1 << positionBits

	positionBits = 8
)

// logic is what a circuit is built from: an evaluator, or a recorder of gates.
type logic[W any] interface {
	Zero() W
	Xor(a, b W) W
	Not(a W) W
	And(layer []gmw.Gate[W]) []W
}

// A contender is a preference of eight bits, low first; then whether the route
// is usable; then one bit of its position for each round that it has won.
type contender[W any] []W

const preferenceBits = 8

// selectBest is a tournament of ⌈log₂ n⌉ rounds, each five layers deep. The
// earlier candidate wins a tie. It returns the bits of a Choice.
func selectBest[W any](l logic[W], in [][]W) []W {
	field := enter(l, in)
	for len(field) > 1 {
		field = play(l, field)
	}
	out := append([]W(nil), field[0][preferenceBits+1:]...)
	for len(out) < positionBits {
		out = append(out, l.Zero())
	}
	return append(out, field[0][preferenceBits])
}

// enter puts rank and headroom in the member's order, and zeroes the preference of an unusable route.
func enter[W any](l logic[W], in [][]W) []contender[W] {
	const half = preferenceBits / 2
	layer := make([]gmw.Gate[W], 0, 2*len(in))
	for _, c := range in {
		layer = append(layer,
			gmw.Gate[W]{Select: c[exportedBit], In: c[wantedBit : wantedBit+1]},
			gmw.Gate[W]{Select: c[portFirstBit], In: xorAll(l, make([]W, 0, half), c[:half], c[HeadroomShift:])})
	}
	products := l.And(layer)
	layer = layer[:0]
	for i, c := range in {
		usable, swap := products[i*(1+half)], products[i*(1+half)+1:][:half]
		layer = append(layer, gmw.Gate[W]{Select: usable, In: xorAll(l, xorAll(l, make([]W, 0, preferenceBits), swap, c[HeadroomShift:]), swap, c)})
	}
	products = l.And(layer)
	field := make([]contender[W], len(in))
	for i := range field {
		field[i] = append(append(make([]W, 0, preferenceBits+1), products[i*preferenceBits:][:preferenceBits]...), layer[i].Select)
	}
	return field
}

// xorAll appends a[i] ⊕ b[i] for each of a.
func xorAll[W any](l logic[W], out, a, b []W) []W {
	for i := range a {
		out = append(out, l.Xor(a[i], b[i]))
	}
	return out
}

// play halves the field. Each match ends in one vector multiplexer.
func play[W any](l logic[W], field []contender[W]) []contender[W] {
	matches, width := len(field)/2, len(field[0])
	differences := make([][]W, matches)
	for m := range differences {
		differences[m] = xorAll(l, make([]W, 0, width), field[2*m], field[2*m+1])
	}
	laterWins := greater(l, field, differences)
	from := 0
	if len(field) == 2 {
		from = preferenceBits // nothing reads the last winner's preference
	}
	layer := make([]gmw.Gate[W], matches)
	for m := range layer {
		layer[m] = gmw.Gate[W]{Select: laterWins[m], In: differences[m][from:]}
	}
	products := l.And(layer)
	next := make([]contender[W], 0, matches+1)
	for m := range matches {
		winner := append(make([]W, 0, width+1), field[2*m][:from]...)
		next = append(next, append(xorAll(l, winner, field[2*m][from:], products[m*(width-from):]), laterWins[m]))
	}
	if len(field)%2 == 1 {
		next = append(next, append(field[len(field)-1], l.Zero()))
	}
	return next
}

// greater says for each match whether the later preference is the higher. It
// joins neighbouring spans of bits, in 1 + log₂ 8 layers (Garay, Schoenmakers
// and Villegas, PKC 2007).
func greater[W any](l logic[W], field []contender[W], differences [][]W) []W {
	// Each span has two wires: whether the later one is greater there, and whether they are equal.
	spans := make([]W, 2*preferenceBits*len(differences))
	layer := make([]gmw.Gate[W], 0, len(spans)/2)
	for m, difference := range differences {
		for k := range preferenceBits {
			layer = append(layer, gmw.Gate[W]{Select: field[2*m+1][k], In: difference[k : k+1]})
		}
	}
	for i, product := range l.And(layer) {
		spans[2*i], spans[2*i+1] = product, l.Not(layer[i].In[0])
	}
	for each := preferenceBits / 2; each >= 1; each /= 2 {
		layer = layer[:0]
		for i := range each * len(differences) {
			low := spans[4*i : 4*i+2]
			if i%each == 0 {
				low = low[:1] // nothing reads whether the lowest span is equal
			}
			layer = append(layer, gmw.Gate[W]{Select: spans[4*i+3], In: low})
		}
		products := l.And(layer)
		for i, g := range layer {
			spans[2*i], spans[2*i+1] = l.Xor(spans[4*i+2], products[0]), products[len(g.In)-1]
			products = products[len(g.In):]
		}
	}
	for m := range differences {
		spans[m] = spans[2*m]
	}
	return spans[:len(differences)]
}
