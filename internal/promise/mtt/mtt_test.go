package mtt

import (
	"bytes"
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"math/rand/v2"
	"net/netip"
	"slices"
	"strings"
	"testing"

	"pgregory.net/rapid"

	"github.com/routeproof/routeproof/internal/promise/wire"
	. "github.com/routeproof/routeproof/internal/testbed/testenv"
)

type table struct {
	width    int
	prefixes []netip.Prefix
	ones     []Set
}

func randomSet(r *rand.Rand, width int) (s Set) {
	for range r.IntN(6) {
		s.Add(r.IntN(width))
	}
	return s
}

// randomTable draws prefixes that often nest and share long paths.
func randomTable(r *rand.Rand, n, width int) table {
	tab := table{width: width}
	for range n {
		address := make([]byte, []int{4, 4, 4, 16}[r.IntN(4)])
		for range 3 {
			address[r.IntN(len(address))] = byte(r.Uint32())
		}
		a, _ := netip.AddrFromSlice(address)
		tab.prefixes = append(tab.prefixes, netip.PrefixFrom(a, r.IntN(a.BitLen()+1)).Masked())
	}
	slices.SortFunc(tab.prefixes, netip.Prefix.Compare)
	tab.prefixes = slices.Compact(tab.prefixes)
	for range tab.prefixes {
		tab.ones = append(tab.ones, randomSet(r, width))
	}
	return tab
}

func (tab table) build(seed Seed, o Options) *Tree {
	rows := NewRows(tab.width, 0)
	for i, p := range tab.prefixes {
		rows.Add(p, tab.ones[i])
	}
	return Must(Build(context.Background(), rows, NewRandom(seed, nil), o))
}

// reference labels the tree in the plainest way, and lists every label.
func (tab table) reference(seed Seed) (root Label, all []Label) {
	random := NewRandom(seed, nil)
	hash := func(a, b Label) Label {
		all = append(all, sha256.Sum256(append(a[:], b[:]...)))
		return all[len(all)-1]
	}
	var bitNode func(row, from, to int) Label
	bitNode = func(row, from, to int) Label {
		if to-from > 1 {
			half := 1
			for 2*half < to-from {
				half *= 2
			}
			if from == 0 && to > 8 {
				half = 8
			}
			return hash(bitNode(row, from, from+half), bitNode(row, from+half, to))
		}
		var place, salt Label
		p := tab.prefixes[row]
		copy(place[:], p.Addr().AsSlice())
		place[16], place[17], place[18] = byte(p.Bits()), byte(p.Addr().BitLen()/128), byte(from)
		if tab.ones[row].Has(from) {
			place[19] = 1
		}
		random.Salts(salt[:16], uint64(row*tab.width+from))
		copy(salt[16:], "routeproof bit 1")
		return hash(place, salt)
	}
	var turns []string
	for _, p := range tab.prefixes {
		var s strings.Builder
		fmt.Fprint(&s, p.Addr().BitLen()/128)
		for i := range p.Bits() {
			s.WriteString([]string{"10", "11"}[p.Addr().AsSlice()[i/8]>>(7-i%8)&1])
		}
		turns = append(turns, s.String()+"0")
	}
	dummy := func(row, depth int) (l Label) {
		l = dummyCounters(row, depth)
		random.fill(l[:])
		all = append(all, l)
		return l
	}
	var node func(rows []int, depth int) Label
	node = func(rows []int, depth int) Label {
		if len(turns[rows[0]]) == depth {
			return bitNode(rows[0], 0, tab.width)
		}
		var children [2]Label
		for side := range children {
			below := slices.DeleteFunc(slices.Clone(rows), func(row int) bool { return turns[row][depth] != "01"[side] })
			if len(below) == 0 {
				children[side] = dummy(rows[0], depth)
			} else {
				children[side] = node(below, depth+1)
			}
		}
		return hash(children[0], children[1])
	}
	var rows []int
	for i := range turns {
		rows = append(rows, i)
	}
	if rows == nil {
		return dummy(0, 0), all
	}
	return node(rows, 0), all
}

func drawTable(t *rapid.T) (table, *rand.Rand) {
	r := rand.New(rand.NewPCG(rapid.Uint64().Draw(t, "seed"), 0))
	width := rapid.SampledFrom([]int{1, 2, 3, 7, 8, 9, 10, 17, 50, 65, 255, 256}).Draw(t, "width")
	return randomTable(r, rapid.IntRange(0, 80).Draw(t, "prefixes"), width), r
}

func TestEveryPathGivesTheReferenceRoot(t *testing.T) {
	check := func(t interface{ Fatalf(string, ...any) }, tab table) {
		want, _ := tab.reference(Seed{1})
		for _, o := range []Options{{Workers: 1}, {Workers: 3}, {Portable: true}} {
			if got := tab.build(Seed{1}, o).Root(); got != want {
				t.Fatalf("%+v: root %x, want %x", o, got, want)
			}
		}
	}
	check(t, randomTable(rand.New(rand.NewPCG(1, 2)), 5*taskSize, 11))
	Property(t, func(t *rapid.T) {
		tab, _ := drawTable(t)
		check(t, tab)
	})
}

func TestNoLabelRepeats(t *testing.T) {
	tab, seen := randomTable(rand.New(rand.NewPCG(1, 2)), 300, 12), map[Label]bool{}
	for _, seed := range []Seed{NewSeed(), NewSeed()} {
		_, all := tab.reference(seed)
		for _, l := range all {
			if seen[l] {
				t.Fatalf("label %x repeats", l)
			}
			seen[l] = true
		}
	}
}

func TestOpenings(t *testing.T) {
	check := func(t interface{ Fatalf(string, ...any) }, tab table, r *rand.Rand) {
		some := table{width: tab.width}
		var open []Set
		for i, p := range tab.prefixes {
			if r.IntN(3) == 0 {
				open = append(open, randomSet(r, tab.width))
				some.prefixes, some.ones = append(some.prefixes, p), append(some.ones, tab.ones[i].And(open[len(open)-1]))
			}
		}
		tree := tab.build(Seed{2}, Options{})
		opening := Must(tree.Opener().Append(nil, some.prefixes, open))
		verify := func(data []byte) ([]Set, error) {
			in := wire.NewReader(data)
			ones, err := new(Batch).Verify(in, tree.Root(), tab.width, some.prefixes, open)
			return ones, errors.Join(err, in.End())
		}
		if ones, err := verify(opening); err != nil || !slices.Equal(ones, some.ones) {
			t.Fatalf("opened %v (%v), want %v", ones, err, some.ones)
		}
		if alone := Must(some.build(Seed{3}, Options{}).Opener().Append(nil, some.prefixes, open)); len(alone) != len(opening) {
			t.Fatalf("the opening has %d bytes, but %d without the other prefixes", len(opening), len(alone))
		}
		for i := 0; i < 8 && len(opening) > 0; i++ {
			altered, at := bytes.Clone(opening), r.IntN(len(opening))
			altered[at] ^= 1 << r.IntN(8)
			for _, data := range [][]byte{altered, opening[:at]} {
				if _, err := verify(data); err == nil {
					t.Fatalf("an opening that was changed or cut at byte %d verifies", at)
				}
			}
		}
	}
	r := rand.New(rand.NewPCG(3, 4))
	check(t, randomTable(r, 3*taskSize, 9), r)
	Property(t, func(t *rapid.T) {
		tab, r := drawTable(t)
		check(t, tab, r)
	})
}

func TestTrieOverOtherLabels(t *testing.T) {
	tab := randomTable(rand.New(rand.NewPCG(5, 6)), 2*taskSize, 1)
	label := func(row int) Label { return sha256.Sum256(fmt.Append(nil, row)) }
	leaves := func() Leaves {
		return func(first int, out []Label) {
			for i := range out {
				out[i] = label(first + i)
			}
		}
	}
	trie := Must(NewTrie(t.Context(), tab.prefixes, NewRandom(Seed{}, nil), leaves, Options{}))
	wanted := []netip.Prefix{tab.prefixes[7], tab.prefixes[900]}
	if row, ok := trie.Index(wanted[1]); row != 900 || !ok {
		t.Fatalf("Index gives %d, %v", row, ok)
	}
	var b Batch
	in := wire.NewReader(Must(trie.AppendPaths(nil, wanted)))
	root := b.Fold(in, wanted, []Ref{b.Add(label(7)), b.Add(label(900))})
	if b.Run(); in.End() != nil || b.Label(root) != trie.Root() {
		t.Fatalf("the paths do not lead to the root (%v)", in.Err())
	}
	if _, err := trie.AppendPaths(nil, []netip.Prefix{netip.MustParsePrefix("1.2.3.4/32")}); err == nil {
		t.Error("a prefix that is not in the tree has a path")
	}
	if _, err := NewTrie(t.Context(), []netip.Prefix{wanted[1], wanted[0]}, NewRandom(Seed{}, nil), leaves, Options{}); err == nil {
		t.Error("prefixes out of order make a tree")
	}
}

func BenchmarkLabel(b *testing.B) {
	tab := table{width: 50, ones: make([]Set, 20_000)}
	for i := range tab.ones {
		tab.prefixes = append(tab.prefixes, netip.PrefixFrom(netip.AddrFrom4([4]byte{10, byte(i >> 7), byte(i << 1)}), 24))
	}
	for _, portable := range []bool{false, true} {
		b.Run(fmt.Sprint("portable=", portable), func(b *testing.B) {
			for b.Loop() {
				tab.build(Seed{}, Options{Workers: 1, Portable: portable})
			}
		})
	}
}
