package cuckoo

import (
	"math/rand/v2"
	"testing"

	"pgregory.net/rapid"

	"github.com/routeproof/routeproof/internal/testbed/testenv"
)

type list []uint64

func (l *list) Secret(i uint32) uint64 { return (*l)[i] }

func addRandom(table *Table[*list], r *rand.Rand, n int) *list {
	l := make(list, n)
	for i := range l {
		l[i] = r.Uint64()
	}
	serial := table.serials.Append(&l, 0, uint32(n))
	table.Add(l, func(place int) uint32 { return serial + uint32(place) })
	return &l
}

// A large capacity makes blocks, which then span sources. Too few buckets fill the stash.
func TestBlocksAndTheStashAgreeWithMap(t *testing.T) {
	testenv.Property(t, func(t *rapid.T) {
		r := rand.New(rand.NewPCG(rapid.Uint64().Draw(t, "seed"), 0))
		capacity := rapid.SampledFrom([]int{1<<24 - 1, 1 << 24, 130e6, 1<<31 - 1}).Draw(t, "capacity")
		table := New(NewSerials[*list](capacity), make([]Bucket, rapid.IntRange(1, 200).Draw(t, "buckets")))
		if r.IntN(2) == 0 { // the highest numbers must fit a slot too
			table.serials.Append(&list{}, 0, uint32(capacity-1000)/table.serials.stride*table.serials.stride)
		}
		type origin struct {
			source *list
			index  uint32
		}
		want := map[uint64]origin{}
		for _, n := range rapid.SliceOfN(rapid.IntRange(0, 50), 1, 20).Draw(t, "sources") {
			l := addRandom(table, r, n)
			for i, s := range *l {
				want[s] = origin{l, uint32(i)}
			}
		}
		for s := range want {
			for _, s := range []uint64{s, s ^ 1<<20, r.Uint64()} {
				if l, i, ok := table.Lookup(s); (origin{l, i}) != want[s] || ok != (l != nil) {
					t.Fatalf("%x: found = %v at %d, want %v", s, ok, i, want[s])
				}
			}
		}
	})
}

func TestFullTableHardlyNeedsItsStash(t *testing.T) {
	const n = 500_000
	table := New(NewSerials[*list](n), make([]Bucket, Buckets(n)))
	if addRandom(table, rand.New(rand.NewPCG(1, 2)), n); len(table.stash) > 2 || len(table.serials.spans) != 1 {
		t.Errorf("%d stashed, %d spans", len(table.stash), len(table.serials.spans))
	}
}
