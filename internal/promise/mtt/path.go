package mtt

import (
	"fmt"
	"net/netip"
	"sort"

	"github.com/routeproof/routeproof/internal/promise/wire"
)

// Index returns a prefix's place among the tree's.
func (t *Trie) Index(p netip.Prefix) (int, bool) { return t.indexFrom(0, keyOf(p)) }

// indexFrom is quick for a key at or just after start.
func (t *Trie) indexFrom(start int, k key) (int, bool) {
	end := start + 1
	for step := 1; end < len(t.keys) && t.keys[end-1].before(&k); step *= 2 {
		start, end = end, end+step
	}
	i := start + sort.Search(min(end, len(t.keys))-start, func(i int) bool { return !t.keys[start+i].before(&k) })
	return i, i < len(t.keys) && t.keys[i] == k
}

// rows finds prefixes, which must be in order and in the tree.
func (t *Trie) rows(keys []key, prefixes []netip.Prefix) ([]int, error) {
	if !ordered(keys) {
		return nil, errOrder
	}
	rows, at := make([]int, len(keys)), 0
	for i, k := range keys {
		var ok bool
		if at, ok = t.indexFrom(at, k); !ok {
			return nil, fmt.Errorf("%s is not in the tree", prefixes[i])
		}
		rows[i] = at
	}
	return rows, nil
}

// AppendPaths appends the labels beside the paths from the root to some of the
// tree's prefixes, left to right. Shared paths are sent once. How many labels
// there are depends on those prefixes alone.
func (t *Trie) AppendPaths(out []byte, prefixes []netip.Prefix) ([]byte, error) {
	keys := keysOf(prefixes)
	if _, err := t.rows(keys, prefixes); err != nil || len(keys) == 0 {
		return out, err
	}
	return (&pathWriter{Trie: t}).append(out, keys), nil
}

// A pathWriter writes the labels beside paths.
type pathWriter struct {
	*Trie
	dummies []int // offsets in the output
}

func (w *pathWriter) append(out []byte, wanted []key) []byte {
	w.dummies = w.dummies[:0]
	out = w.below(out, subtree{to: len(w.keys)}, wanted)
	for _, at := range w.dummies {
		w.random.fill(out[at:][:len(Label{})])
	}
	return out
}

func (w *pathWriter) below(out []byte, s subtree, wanted []key) []byte {
	if s.depth == wanted[0].depth() {
		return out
	}
	left, right := w.children(s)
	middle := fork(wanted, s.depth)
	if middle == 0 {
		out = w.sibling(out, s, left, right.from, 0)
	} else {
		out = w.below(out, left, wanted[:middle])
	}
	if middle == len(wanted) {
		return w.sibling(out, s, right, right.from, 1)
	}
	return w.below(out, right, wanted[middle:])
}

func (w *pathWriter) sibling(out []byte, parent, sibling subtree, fork, side int) []byte {
	if sibling.from < sibling.to {
		return append(out, w.forks[fork][side][:]...)
	}
	counters := dummyCounters(parent.from, parent.depth)
	w.dummies = append(w.dummies, len(out))
	return append(out, counters[:]...)
}

// Fold reads what AppendPaths wrote for at least one prefix, joins it with those
// prefixes' nodes, and returns the root. Errors go to the reader.
func (b *Batch) Fold(r *wire.Reader, prefixes []netip.Prefix, nodes []Ref) Ref {
	return b.foldKeys(r, keysOf(prefixes), nodes)
}

func (b *Batch) foldKeys(r *wire.Reader, keys []key, nodes []Ref) Ref {
	if len(keys) == 0 || !ordered(keys) {
		r.Fail("%w", errOrder)
		return b.Add(Label{})
	}
	return b.fold(r, keys, nodes, 0)
}

func (b *Batch) fold(r *wire.Reader, keys []key, nodes []Ref, depth int) Ref {
	switch {
	case len(keys) == 0:
		return b.Add(r.Hash())
	case depth == keys[0].depth():
		return nodes[0]
	}
	middle := fork(keys, depth)
	left := b.fold(r, keys[:middle], nodes[:middle], depth+1)
	return b.Join(left, b.fold(r, keys[middle:], nodes[middle:], depth+1))
}
