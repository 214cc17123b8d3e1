package gmw

// MaxWidth is the most inputs that one gate takes beside its selector.
const MaxWidth = 16

// A Gate is a vector AND: it multiplies each of In by Select, at the price of one triple.
type Gate[W any] struct {
	Select W
	In     []W
}

// A Plane is our shares of one wire in every lane, 64 to a word.
type Plane []uint64

// A Sliced evaluates one circuit in many lanes at once. Its planes hold until
// the party makes another. After an error its results mean nothing.
type Sliced struct {
	party *Party
	words int
	free  []uint64
	taken int
	err   error
}

// Sliced starts an evaluation.
func (p *Party) Sliced(lanes int) *Sliced {
	return &Sliced{party: p, words: Words(lanes), free: p.arena}
}

// Err is the first error.
func (s *Sliced) Err() error { return s.err }

// Plane returns a plane of any content.
func (s *Sliced) Plane() Plane {
	if s.taken += s.words; len(s.free) < s.words {
		s.party.arena = make([]uint64, 2*s.taken+1024)
		s.free = s.party.arena
	}
	plane := s.free[:s.words:s.words]
	s.free = s.free[s.words:]
	return plane
}

// Zero is the constant 0.
func (s *Sliced) Zero() Plane {
	out := s.Plane()
	clear(out)
	return out
}

// Xor needs no message.
func (s *Sliced) Xor(a, b Plane) Plane {
	out := s.Plane()
	a, b = a[:len(out)], b[:len(out)]
	for w := range out {
		out[w] = a[w] ^ b[w]
	}
	return out
}

// Not needs no message: the first party flips its share.
func (s *Sliced) Not(a Plane) Plane {
	if !s.party.first {
		return a
	}
	out := s.Plane()
	for w := range out {
		out[w] = ^a[w]
	}
	return out
}

// And evaluates a layer of gates in one exchange, and returns their outputs in order.
//
// With a triple (a, b, c), the parties open d = x⊕a and e = y⊕b. Each takes
// c ⊕ d·y ⊕ e·a, on its own shares of a, c and y, as its share of x·y.
func (s *Sliced) And(gates []Gate[Plane]) []Plane {
	outputs := 0
	for _, g := range gates {
		outputs += len(g.In)
	}
	out, as := make([]Plane, outputs), make([]Plane, len(gates))
	for i := range out {
		out[i] = s.Plane()
	}
	if s.err != nil {
		return out
	}
	size := 8 * s.words
	ours := s.party.buffer(size * (len(gates) + outputs))
	for i, message, z := 0, ours, out; i < len(gates); i++ {
		g := &gates[i]
		as[i] = s.Plane()
		if s.err = s.mask(g, as[i], z, message); s.err != nil {
			return out
		}
		message, z = message[size*(1+len(g.In)):], z[len(g.In):]
	}
	theirs, err := swap(s.party.online, ours)
	if s.err = err; err != nil {
		return out
	}
	for i, z := 0, out; i < len(gates); i++ {
		d, a := theirs[:size], as[i]
		for k, y := range gates[i].In {
			e, z := theirs[size*(1+k):][:size], z[k][:len(a)]
			y = y[:len(a)]
			for w := range a {
				z[w] ^= le.Uint64(d[8*w:])&y[w] ^ le.Uint64(e[8*w:])&a[w]
			}
		}
		theirs, z = theirs[size*(1+len(gates[i].In)):], z[len(gates[i].In):]
	}
	return out
}

// mask spends a gate's triples. It writes our halves of d and e, and the part of the output that they give.
func (s *Sliced) mask(g *Gate[Plane], a Plane, out []Plane, message []byte) error {
	for at := 0; at < s.words; {
		triples := s.party.narrow.take(s.words - at)
		if len(triples) == 0 {
			return errNoTriples
		}
		x, d := g.Select[at:][:len(triples)], message[8*at:]
		for w := range triples {
			a[at+w] = triples[w].a
			le.PutUint64(d[8*w:], x[w]^triples[w].a)
		}
		for k, y := range g.In {
			y, z, e := y[at:][:len(triples)], out[k][at:][:len(triples)], message[8*((1+k)*s.words+at):]
			for w := range triples {
				t := &triples[w]
				masked := y[w] ^ t.planes[k].b
				le.PutUint64(e[8*w:], masked)
				z[w] = t.planes[k].c ^ (x[w]^t.a)&y[w] ^ masked&t.a
			}
		}
		at += len(triples)
	}
	return nil
}

// A BitTriple is one party's shares of a plain triple: a in bit 0, b in bit 1 and c in bit 2.
type BitTriple uint8

// BitTriples spends Words(n) words on n plain triples, for an evaluator that does not slice.
func (p *Party) BitTriples(n int) ([]BitTriple, error) {
	out := make([]BitTriple, 0, 64*Words(n))
	for len(out) < n {
		t := p.narrow.take(1)
		if len(t) == 0 {
			return nil, errNoTriples
		}
		for i := range 64 {
			out = append(out, BitTriple(t[0].a>>i&1|t[0].planes[0].b>>i&1<<1|t[0].planes[0].c>>i&1<<2))
		}
	}
	return out[:n], nil
}

// Swap exchanges messages of equal length on the online channel, for the same evaluator.
func (p *Party) Swap(ours []byte) ([]byte, error) { return swap(p.online, ours) }
