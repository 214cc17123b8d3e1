package circuit

import "github.com/routeproof/routeproof/internal/exchange/gmw"

// A Netlist is one lane of a circuit as plain two-input gates. Evaluating it a
// gate at a time is the benchmarks' baseline, and the tests' obvious twin of the
// sliced evaluator. It too needs only one exchange for each layer.
type Netlist struct {
	wires   int32
	inputs  int
	layers  []layer
	outputs []int32
}

type plainGate struct{ a, b, out int32 }

// A layer is some XORs, then ANDs that do not depend on each other.
type layer struct{ xors, ands []plainGate }

// The constant wires. The inputs follow them.
const zeroWire, oneWire, firstInput = 0, 1, 2

func newNetlist(inputs int) *Netlist {
	return &Netlist{wires: int32(firstInput + inputs), inputs: inputs, layers: make([]layer, 1)}
}

// recorder adds gates to a netlist.
type recorder struct{ *Netlist }

func (r recorder) add(list *[]plainGate, a, b int32) int32 {
	*list = append(*list, plainGate{a, b, r.wires})
	r.wires++
	return r.wires - 1
}

func (r recorder) Zero() int32          { return zeroWire }
func (r recorder) Not(a int32) int32    { return r.Xor(a, oneWire) }
func (r recorder) Xor(a, b int32) int32 { return r.add(&r.layers[len(r.layers)-1].xors, a, b) }

func (r recorder) And(gates []gmw.Gate[int32]) (out []int32) {
	for _, g := range gates {
		for _, in := range g.In {
			out = append(out, r.add(&r.layers[len(r.layers)-1].ands, g.Select, in))
		}
	}
	r.layers = append(r.layers, layer{})
	return out
}

func inputWires(from, n int) (wires []int32) {
	for i := range n {
		wires = append(wires, int32(firstInput+from+i))
	}
	return wires
}

// ExportNetlist is EXPORT-ALL. Its inputs are the policy's bit, then the key's bits, low first.
func ExportNetlist() *Netlist {
	n := newNetlist(1 + 8*gmw.KeySize)
	n.outputs = recorder{n}.And([]gmw.Gate[int32]{{Select: firstInput, In: inputWires(1, 8*gmw.KeySize)}})
	return n
}

// SelectNetlist is SELECT-BEST. Its inputs are the bits of each Candidate, low first, and its outputs the bits of a Choice.
func SelectNetlist(candidates int) *Netlist {
	n := newNetlist(candidates * candidateBits)
	in := make([][]int32, candidates)
	for c := range in {
		in[c] = inputWires(c*candidateBits, candidateBits)
	}
	n.outputs = selectBest(recorder{n}, in)
	return n
}

// Inputs counts the inputs of one lane.
func (n *Netlist) Inputs() int { return n.inputs }

// Ands counts the AND gates of one lane, each of which spends a plain triple.
func (n *Netlist) Ands() (ands int) {
	for _, l := range n.layers {
		ands += len(l.ands)
	}
	return ands
}

// Evaluate takes and returns a bit to a byte, by lane.
func (n *Netlist) Evaluate(p *gmw.Party, in []byte, triples []gmw.BitTriple) ([]byte, error) {
	lanes := make([][]byte, len(in)/n.inputs)
	memory := make([]byte, len(lanes)*int(n.wires))
	for i := range lanes {
		lanes[i] = memory[i*int(n.wires):][:n.wires]
		copy(lanes[i][firstInput:], in[i*n.inputs:][:n.inputs])
		if p.First() {
			lanes[i][oneWire] = 1
		}
	}
	for _, l := range n.layers {
		if err := l.evaluate(p, lanes, triples); err != nil {
			return nil, err
		}
		triples = triples[len(lanes)*len(l.ands):]
	}
	out := make([]byte, 0, len(lanes)*len(n.outputs))
	for _, v := range lanes {
		for _, wire := range n.outputs {
			out = append(out, v[wire])
		}
	}
	return out, nil
}

func (l layer) evaluate(p *gmw.Party, lanes [][]byte, triples []gmw.BitTriple) error {
	ours := make([]byte, (len(lanes)*len(l.ands)+3)/4)
	i := uint(0)
	for _, v := range lanes {
		for _, g := range l.xors {
			v[g.out] = v[g.a] ^ v[g.b]
		}
		for _, g := range l.ands {
			ours[i/4] |= ((v[g.a] | v[g.b]<<1) ^ byte(triples[i])&3) << (i % 4 * 2)
			i++
		}
	}
	if len(l.ands) == 0 {
		return nil
	}
	theirs, err := p.Swap(ours)
	if err != nil {
		return err
	}
	i = 0
	for _, v := range lanes {
		for _, g := range l.ands {
			opened, t := (ours[i/4]^theirs[i/4])>>(i%4*2), byte(triples[i])
			v[g.out] = (t>>2 ^ opened&v[g.b] ^ opened>>1&t) & 1
			i++
		}
	}
	return nil
}
