package route

import (
	"cmp"
	"net/netip"
	"slices"
	"testing"

	"pgregory.net/rapid"

	"github.com/routeproof/routeproof/internal/bgp/rib"
	"github.com/routeproof/routeproof/internal/promise/wire"
	. "github.com/routeproof/routeproof/internal/testbed/testenv"
)

func TestPaths(t *testing.T) {
	path := rib.Path("").Add(rib.Sequence, 1, 1).Add(rib.Sequence, 1, 2).Add(rib.Set, 3, 4).Add(rib.ConfedSequence, 5)
	r := Must(New(path, NewTags([]uint32{2<<16 | 1, 7, 7}, []Large{{1, 2, 3}})))
	if got := r.Strip(1).String(); got != "2 {3,4} (5) [0:7 2:1 1:2:3]" || r.Length() != 5 || r.Neighbour() != 1 {
		t.Errorf("%s has length %d, and stripped is %s", r, r.Length(), got)
	}
	if !r.IsInput(1, 9) || r.IsInput(2, 9) || r.IsInput(1, 4) || Null.IsInput(0, 9) || !Via().IsInput(0, 9) {
		t.Error("IsInput is wrong")
	}
	for _, r := range []Route{Via(), r, Via(slices.Repeat([]uint32{8}, 255)...)} {
		if passed := r.Prepend(9).Prepend(9); passed.Length() != r.Length()+2 || passed.Strip(9) != r {
			t.Errorf("%s is passed on as %s", r, passed)
		}
	}
	if !SamePath(Must(New(path[:20], "")), Via(1, 1, 1, 2)) || SamePath(Null, Via()) || SamePath(Via(1), Via(2)) {
		t.Error("SamePath is wrong")
	}
	if _, err := New("", Tags(make([]byte, MaxSize))); err == nil {
		t.Error("a route over the limit is made")
	}
}

func TestRanges(t *testing.T) {
	prefix := rapid.Custom(func(t *rapid.T) netip.Prefix {
		size := rapid.SampledFrom([]int{4, 16}).Draw(t, "size")
		a, _ := netip.AddrFromSlice(rapid.SliceOfN(rapid.SampledFrom([]byte{0, 0xff, 0xff, 0x80}), size, size).Draw(t, "address"))
		return netip.PrefixFrom(a, a.BitLen()-rapid.IntRange(0, a.BitLen()).Draw(t, "host bits")).Masked()
	})
	Property(t, func(t *rapid.T) {
		all := rapid.SliceOfN(prefix, 20, 20).Draw(t, "prefixes")
		for _, p := range all {
			for _, q := range all {
				if Subtree(p).Contains(q) != (p.Overlaps(q) && p.Bits() <= q.Bits()) || Only(p).Contains(q) != (p == q) ||
					!All().Contains(q) || cmp.Compare(Compare(p, q), 0) != p.Compare(q) {
					t.Fatalf("the ranges of %s are wrong about %s", p, q)
				}
			}
		}
	})
}

func FuzzRead(f *testing.F) {
	f.Add([]byte(Via(1, 2).With(NewTags([]uint32{1, 2}, []Large{{1, 2, 3}}))))
	f.Fuzz(func(t *testing.T, data []byte) {
		r := Read(wire.NewReader(wire.AppendBlob(nil, data)))
		_, _, _ = r.String(), r.Length(), r.Prepend(1).Strip(1).Crosses(2)
		if again := NewTags(slices.Collect(r.Tags().Communities()), slices.Collect(r.Tags().Large())); again != r.Tags() {
			t.Fatalf("the tags %x have another encoding, %x", r.Tags(), again)
		}
	})
}
