package gmw

import (
	"context"
	"errors"
	"math"
	"math/bits"
	"net"
	"sync"
	"testing"

	"pgregory.net/rapid"

	"github.com/routeproof/routeproof/internal/exchange/link"
	. "github.com/routeproof/routeproof/internal/testbed/testenv"
)

func both(f func(side int)) {
	var wg sync.WaitGroup
	wg.Go(func() { f(0) })
	f(1)
	wg.Wait()
}

func connect(t testing.TB) (parties [2]*Party, links [2]*link.Link) {
	a, b := net.Pipe()
	links = [2]*link.Link{link.New(a), link.New(b)}
	both(func(side int) {
		l := links[side]
		t.Cleanup(l.Close)
		parties[side] = Must(New(Channels{l.Channel(link.Online), l.Channel(link.Narrow), l.Channel(link.Wide)}, side == 0, 1<<18))
	})
	return parties, links
}

func TestTransposesMatchTheirDefinition(t *testing.T) {
	Property(t, func(t *rapid.T) {
		m := [64]uint64(rapid.SliceOfN(rapid.Uint64(), 64, 64).Draw(t, "matrix"))
		var values [64]uint16
		for i := range m {
			values[i] = uint16(m[i])
		}
		turned, planes := m, Slice(&values)
		transpose64(&turned)
		for i := range 64 {
			for k := range 64 {
				if turned[k]>>i&1 != m[i]>>k&1 {
					t.Fatalf("bit %d of row %d", i, k)
				}
			}
		}
		if planes != [MaxWidth]uint64(turned[:]) || Unslice(planes) != values {
			t.Fatal("slicing is not a transposition")
		}
	})
}

func TestTheReceiverGetsOnlyTheStringThatItChose(t *testing.T) {
	parties, _ := connect(t)
	var got [2][3]transfers
	both(func(side int) {
		Check(t, parties[side].wide.source.begin(3))
		Check(t, parties[side].wide.source.finish(func(w int, x *transfers) { got[side][w] = *x }))
	})
	offsets := map[block]bool{}
	for side := range got {
		for w, receiver := range got[side] {
			for i := range 64 {
				taken := receiver.taken.at(i)
				offered := [2]block{got[1-side][w].zero.at(i), got[1-side][w].one.at(i)}
				if choice := receiver.choices >> i & 1; taken != offered[choice] || taken == offered[1-choice] {
					t.Fatalf("transfer %d of word %d", i, w)
				}
				offsets[offered[0].xor(offered[1])] = true
			}
		}
	}
	if len(offsets) != 2*3*64 {
		t.Errorf("only %d distinct differences between the two strings: one would give the others away", len(offsets))
	}
}

// Triples are drawn across chunks, through recycled memory, and over several connections.
func TestTriplesAreRightBalancedAndNeverRepeat(t *testing.T) {
	seen, ones, words := map[uint64]bool{}, 0, 0
	fresh := func(values ...uint64) {
		for _, v := range values {
			if seen[v] {
				t.Fatalf("%#x came twice", v)
			}
			seen[v], ones, words = true, ones+bits.OnesCount64(v), words+1
		}
	}
	for range 2 {
		parties, _ := connect(t)
		for _, n := range []int{1, 2*chunkWords + 7, 5} {
			both(func(side int) { Check(t, parties[side].Stock(t.Context(), Cost{n, n})) })
			for range n {
				x, y := parties[0].narrow.take(1)[0], parties[1].narrow.take(1)[0]
				fresh(x.a, y.a)
				for k, p := range x.planes {
					q := y.planes[k]
					if fresh(p.b, q.b, p.c, q.c); p.c^q.c != (x.a^y.a)&(p.b^q.b) {
						t.Fatal("a narrow triple is wrong")
					}
				}
				v, w := parties[0].wide.take(1)[0], parties[1].wide.take(1)[0]
				fresh(v.a, w.a)
				for i := range 64 {
					b0, b1 := v.b.at(i), w.b.at(i)
					c0, c1 := b0.and(spread(v.a, i)).xor(v.cross.at(i)), b1.and(spread(w.a, i)).xor(w.cross.at(i))
					if fresh(b0.lo, b1.hi, c0.hi, c1.lo); c0.xor(c1) != b0.xor(b1).and(spread(v.a^w.a, i)) {
						t.Fatal("a wide triple is wrong")
					}
				}
			}
		}
	}
	if z := (float64(ones) - 32*float64(words)) / (4 * math.Sqrt(float64(words))); math.Abs(z) > 7 {
		t.Errorf("the shares are biased by %.1f standard deviations", z)
	}
}

func TestABrokenLinkEndsAnEvaluation(t *testing.T) {
	parties, links := connect(t)
	done := make(chan error)
	go func() { done <- parties[0].Precompute(context.WithoutCancel(t.Context())) }()
	links[1].Close()
	s := parties[0].Sliced(1)
	s.And([]Gate[Plane]{{s.Zero(), []Plane{s.Zero()}}})
	if err := parties[0].MaskKeys(make([]byte, KeySize), Plane{0}, []Key{{}}); !errors.Is(err, errNoTriples) || s.Err() == nil || <-done == nil {
		t.Errorf("errors %v and %v", err, s.Err())
	}
}

func TestPartiesOutOfStepAreAnError(t *testing.T) {
	parties, _ := connect(t)
	both(func(side int) {
		Check(t, parties[side].Stock(t.Context(), Cost{Wide: 1}))
		if parties[side].MaskKeys(make([]byte, KeySize*(1+side)), Plane{0}, []Key{{}}) == nil {
			t.Error("no error")
		}
	})
}

func BenchmarkNarrowTriples(b *testing.B) {
	parties, _ := connect(b)
	for b.Loop() {
		both(func(side int) {
			Check(b, parties[side].Stock(b.Context(), Cost{Narrow: 16 * chunkWords}))
			for range 16 {
				parties[side].narrow.take(chunkWords)
			}
		})
	}
	b.ReportMetric(float64(b.Elapsed())/float64(b.N*16*chunkWords*64), "ns/triple")
}
