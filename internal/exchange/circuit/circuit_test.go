package circuit

import (
	"bytes"
	"math/rand/v2"
	"net"
	"slices"
	"sync"
	"testing"

	"pgregory.net/rapid"

	"github.com/routeproof/routeproof/internal/exchange/gmw"
	"github.com/routeproof/routeproof/internal/exchange/link"
	. "github.com/routeproof/routeproof/internal/testbed/testenv"
)

func both(f func(side int)) {
	var wg sync.WaitGroup
	wg.Go(func() { f(0) })
	f(1)
	wg.Wait()
}

type pair [2]*gmw.Party

func connect(t testing.TB) (p pair) {
	a, b := net.Pipe()
	both(func(side int) {
		l := link.New([]net.Conn{a, b}[side])
		t.Cleanup(l.Close)
		p[side] = Must(gmw.New(gmw.Channels{Online: l.Channel(link.Online), Narrow: l.Channel(link.Narrow), Wide: l.Channel(link.Wide)}, side == 0, 1<<21))
	})
	return p
}

func split[T ~uint8 | ~uint16](values []T, mask T) (shares [2][]T) {
	for _, v := range values {
		r := T(rand.Uint32()) & mask
		shares[0], shares[1] = append(shares[0], r), append(shares[1], v^r)
	}
	return shares
}

func join[T ~uint8 | ~uint16](shares [2][]T) []T {
	for i := range shares[0] {
		shares[0][i] ^= shares[1][i]
	}
	return shares[0]
}

// Each evaluation is stocked with just its stated cost, so a cost that is too low hangs.
func (p pair) selectBest(t *testing.T, in []Candidate, n int) []Choice {
	shares := split(in, 0xffff)
	var out [2][]Choice
	both(func(side int) {
		Check(t, p[side].Stock(t.Context(), SelectCost(n, len(in)/n)))
		out[side] = Must(SelectBest(p[side], shares[side], n))
	})
	return join(out)
}

func (p pair) gatewise(t *testing.T, n *Netlist, bits []byte) []byte {
	shares := split(bits, 1)
	var out [2][]byte
	both(func(side int) {
		ands := n.Ands() * len(bits) / n.Inputs()
		Check(t, p[side].Stock(t.Context(), gmw.Cost{Narrow: gmw.Words(ands)}))
		out[side] = Must(n.Evaluate(p[side], shares[side], Must(p[side].BitTriples(ands))))
	})
	return join(out)
}

func plainBest(candidates []Candidate) (best Choice) {
	highest := Candidate(0)
	for i, c := range candidates {
		rank, headroom := c&MaxRank, c>>HeadroomShift&MaxHeadroom
		preference := rank<<4 | headroom
		if c&PortFirst != 0 {
			preference = headroom<<4 | rank
		}
		if c&Wanted != 0 && c&Exported != 0 && preference > highest {
			highest, best = preference, Found|Choice(i)
		}
	}
	return best
}

func TestSelectBestMatchesAPlainMaximum(t *testing.T) {
	p, outer := connect(t), t
	Property(t, func(t *rapid.T) {
		n := rapid.OneOf(rapid.IntRange(1, 9), rapid.IntRange(1, MaxCandidates), rapid.Just(MaxCandidates)).Draw(t, "candidates")
		lanes := rapid.IntRange(1, 400/n+1).Draw(t, "lanes")
		r := rand.New(rand.NewPCG(rapid.Uint64().Draw(t, "seed"), 0))
		// Few distinct values make ties common.
		variety := Candidate(rapid.SampledFrom([]int{0xfff, 0x1f3, 0x070}).Draw(t, "variety"))
		in := make([]Candidate, n*lanes)
		for i := range in {
			if in[i] = Candidate(r.Uint32()) & variety; in[i]&MaxRank == 0 {
				in[i]++
			}
		}
		got, slow := p.selectBest(outer, in, n), p.gatewise(outer, SelectNetlist(n), spell(in))
		for lane := range lanes {
			var twin Choice
			for k, bit := range slow[9*lane:][:9] {
				twin |= Choice(bit) << k
			}
			if want := plainBest(in[lane*n:][:n]); got[lane] != want || twin != want {
				t.Fatalf("lane %d: sliced %#x, gate at a time %#x, want %#x", lane, got[lane], twin, want)
			}
		}
	})
	if _, ready := p[0].Triples(); ready != 0 {
		t.Errorf("the stated costs left %d triples over", ready)
	}
}

func TestEveryPairOfPreferencesComparesRightly(t *testing.T) {
	var in []Candidate
	for i := range Candidate(256) {
		for j := range Candidate(256) {
			if i >= 16 && j >= 16 {
				in = append(in, Wanted|Exported|i>>4|i&15<<HeadroomShift, Wanted|Exported|j>>4|j&15<<HeadroomShift)
			}
		}
	}
	for lane, got := range connect(t).selectBest(t, in, 2) {
		if want := plainBest(in[2*lane:][:2]); got != want {
			t.Fatalf("%#x: got %#x, want %#x", in[2*lane:][:2], got, want)
		}
	}
}

func TestExportAllGivesTheKeyOrTheDummy(t *testing.T) {
	p, outer := connect(t), t
	Property(t, func(t *rapid.T) {
		members, count := rapid.IntRange(1, 800).Draw(t, "members"), rapid.IntRange(1, 30).Draw(t, "routes")
		first := rapid.IntRange(0, members-1).Draw(t, "first")
		var routes []Route
		var shares [2][]Route
		for range count {
			raw := rapid.SliceOfN(rapid.Byte(), 16+PolicySize(members), 16+PolicySize(members)).Draw(t, "route")
			routes = append(routes, Route{gmw.Key(raw), raw[16:]})
			for side, share := range split(raw, 0xff) {
				shares[side] = append(shares[side], Route{gmw.Key(share), share[16:]})
			}
		}
		var out [2][]byte
		both(func(side int) {
			Check(outer, p[side].Stock(outer.Context(), ExportCost(count, members-first)))
			out[side] = Must(ExportAll(p[side], nil, shares[side], first, members))
		})
		var want []byte
		for m := first; m < members; m++ {
			for _, r := range routes {
				want = append(want, [][]byte{make([]byte, 16), r.Key[:]}[r.Policy[m/8]>>(m%8)&1]...)
			}
		}
		if !bytes.Equal(join(out), want) {
			t.Fatal("wrong keys")
		}
	})
}

func TestTheExportNetlistIsTheSameMultiplexer(t *testing.T) {
	key := bytes.Repeat([]byte{1, 0, 1, 1}, 32)
	got := connect(t).gatewise(t, ExportNetlist(), slices.Concat([]byte{1}, key, []byte{0}, key))
	if !bytes.Equal(got, slices.Concat(key, make([]byte, 128))) {
		t.Errorf("got %v", got)
	}
}

// spell writes candidates out, a bit to a byte.
func spell(in []Candidate) (bits []byte) {
	for _, c := range in {
		for k := range candidateBits {
			bits = append(bits, byte(c>>k&1))
		}
	}
	return bits
}
