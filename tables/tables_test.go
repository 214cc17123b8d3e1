package tables

import (
	"math/rand/v2"
	"testing"

	"pgregory.net/rapid"

	"github.com/routeproof/routeproof/internal/testbed/testenv"
)

type list struct{ secrets []uint64 }

func (l *list) Secret(i uint32) uint64 { return l.secrets[i] }

func randomList(r *rand.Rand, n int, mask uint64) *list {
	l := &list{make([]uint64, n)}
	for i := range l.secrets {
		l.secrets[i] = r.Uint64() & mask
	}
	return l
}

func TestSecretsAgreeWithMap(t *testing.T) {
	testenv.Property(t, func(t *rapid.T) {
		r := rand.New(rand.NewPCG(rapid.Uint64().Draw(t, "seed"), 0))
		// The narrow masks force shared fingerprints and buckets, and so the stash.
		mask := rapid.SampledFrom([]uint64{1<<64 - 1, 0xffffffff_00000003, 0xc0000000_00000fff}).Draw(t, "mask")
		table := NewSecrets[*list](rapid.IntRange(1, 2000).Draw(t, "capacity"))
		want := map[uint64]bool{}
		for _, n := range rapid.SliceOfN(rapid.IntRange(1, 400), 1, 20).Draw(t, "grants") {
			l, cut := randomList(r, n, mask), r.IntN(n)
			for _, part := range [][2]int{{0, cut}, {cut, n}} {
				secrets := l.secrets[part[0]:part[1]]
				fits := table.Len()+len(secrets) <= table.Cap()
				if table.Add(l, uint32(part[0]), secrets) != fits {
					t.Fatalf("adding %d to %d of %d did not report %v", len(secrets), table.Len(), table.Cap(), fits)
				}
				for _, s := range secrets {
					want[s] = want[s] || fits
				}
			}
		}
		for s := range want {
			for _, s := range []uint64{s, s ^ 1<<32, s ^ 1, r.Uint64()} {
				if l, i, ok := table.Lookup(s); ok != want[s] || ok && l.secrets[i] != s {
					t.Fatalf("%x: found = %v at %d, want %v", s, ok, i, want[s])
				}
			}
		}
	})
}

func TestFiltersMeetTheirRates(t *testing.T) {
	const n, trials = 50_000, 1_000_000
	type filter interface {
		Add(uint64)
		Has(uint64) bool
	}
	for rate, f := range map[float64]filter{
		0.001:               make(Filter, FilterWords(n, 0.001)),
		0.02:                make(Filter, FilterWords(n, 0.02)),
		screenFalsePositive: NewScreen(n),
	} {
		r := rand.New(rand.NewPCG(3, 4))
		l := randomList(r, n, 1<<64-1)
		for _, s := range l.secrets {
			f.Add(s)
		}
		for _, s := range l.secrets {
			if !f.Has(s) {
				t.Fatalf("%T lost %x", f, s)
			}
		}
		hits := 0.0
		for range trials {
			if f.Has(r.Uint64()) {
				hits++
			}
		}
		if got := hits / trials; got < 0.85*rate || got > 1.15*rate {
			t.Errorf("%T: false-positive rate %v, sized for %v", f, got, rate)
		}
	}
}

func TestExpectedAgreesWithMap(t *testing.T) {
	r := rand.New(rand.NewPCG(5, 6))
	e, want := NewExpected(), map[uint64]uint64{}
	for i := range uint64(300_000) {
		handle := r.Uint64N(40_000)
		probe, present := want[handle]
		if got, ok := e.Find(handle); ok != present || got != probe {
			t.Fatalf("step %d: found %d, %v; want %d, %v", i, got, ok, probe, present)
		}
		switch {
		case r.IntN(3) == 0:
			e.Remove(handle)
			delete(want, handle)
		case e.Add(handle, i) == present:
			t.Fatalf("step %d: Add did not report %v", i, !present)
		case !present:
			want[handle] = i
		}
	}
	if e.Len() != len(want) {
		t.Errorf("holds %d, want %d", e.Len(), len(want))
	}
}

func TestExpectedSurvivesAFailedInsert(t *testing.T) {
	e := NewExpected()
	e.rebuild(4)
	e.filterSize = 1 << 12 // claim room that the filter lacks
	for handle := range uint64(100) {
		e.Add(handle, handle)
	}
	for handle := range uint64(100) {
		if _, ok := e.Find(handle); !ok {
			t.Fatalf("lost %d", handle)
		}
	}
}
