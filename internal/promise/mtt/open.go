package mtt

import (
	"errors"
	"net/netip"

	"github.com/routeproof/routeproof/internal/promise/wire"
)

// An Opener writes openings of a tree. It is not safe for concurrent use.
type Opener struct {
	tree  *Tree
	batch Batch
	paths pathWriter
	holes []hole
	// The salts that are shown, by offset in the output, and those that are only hashed.
	shown  []int
	hidden []Ref
}

// A hole is where a label goes in the output, once it is hashed.
type hole struct {
	at   int
	node Ref
}

// Opener returns a new Opener.
func (t *Tree) Opener() *Opener { return &Opener{tree: t, paths: pathWriter{Trie: &t.Trie}} }

// Append opens the bits open[i] of each prefixes[i], and nothing else. The length
// of the opening depends only on the arguments and the tree's width.
func (o *Opener) Append(out []byte, prefixes []netip.Prefix, open []Set) ([]byte, error) {
	keys := keysOf(prefixes)
	rows, err := o.tree.rows(keys, prefixes)
	if err != nil || len(rows) == 0 {
		return out, err
	}
	o.batch.Reset()
	o.holes, o.shown, o.hidden = o.holes[:0], o.shown[:0], o.hidden[:0]
	for i, row := range rows {
		out = o.appendBits(out, row, &open[i], 0, o.tree.width)
	}
	for _, at := range o.shown {
		o.tree.random.fill(out[at:][:SaltSize])
	}
	for _, salt := range o.hidden {
		o.tree.random.fill(o.batch.labels[salt][:SaltSize])
	}
	o.batch.Run()
	for _, h := range o.holes {
		*(*Label)(out[h.at:]) = o.batch.Label(h.node)
	}
	return o.paths.append(out, keys), nil
}

func (o *Opener) appendBits(out []byte, row int, open *Set, from, to int) []byte {
	switch t := o.tree; {
	case open.next(from) >= to:
		o.holes = append(o.holes, hole{len(out), o.node(row, from, to)})
		return append(out, make([]byte, len(Label{}))...)
	case to-from == 1:
		out = append(append(out, t.bit(row, from)), make([]byte, SaltSize)...)
		o.shown = append(o.shown, len(out)-SaltSize)
		saltCounter(out[len(out)-SaltSize:], row*t.width+from)
		return out
	}
	middle := split(from, to)
	return o.appendBits(o.appendBits(out, row, open, from, middle), row, open, middle, to)
}

func (o *Opener) node(row, from, to int) Ref {
	switch t := o.tree; {
	case from == head && to == t.width:
		return o.batch.Add(t.tails[row])
	case to-from == 1:
		salt := o.batch.Add(saltPadding)
		o.hidden = append(o.hidden, salt)
		saltCounter(o.batch.labels[salt][:], row*t.width+from)
		return o.batch.Join(o.batch.Add(t.keys[row].place(from, t.bit(row, from))), salt)
	}
	middle := split(from, to)
	return o.batch.Join(o.node(row, from, middle), o.node(row, middle, to))
}

// ErrRoot means that an opening is not of the committed tree.
var ErrRoot = errors.New("its labels do not hash to the committed root")

// Verify reads what Opener.Append wrote, checks it against the root of a tree of
// some width, and returns which of the opened bits are 1. It resets the batch.
func (b *Batch) Verify(r *wire.Reader, root Label, width int, prefixes []netip.Prefix, open []Set) (ones []Set, err error) {
	if len(prefixes) == 0 {
		return nil, r.Err()
	}
	b.Reset()
	keys, nodes := keysOf(prefixes), make([]Ref, len(prefixes))
	ones = make([]Set, len(prefixes))
	for i := 0; i < len(keys) && r.Err() == nil; i++ {
		nodes[i] = b.readBits(r, &keys[i], &open[i], &ones[i], 0, width)
	}
	if r.Err() != nil {
		return nil, r.Err()
	}
	top := b.foldKeys(r, keys, nodes)
	if r.Err() != nil {
		return nil, r.Err()
	}
	if b.Run(); b.Label(top) != root {
		return nil, ErrRoot
	}
	return ones, nil
}

func (b *Batch) readBits(r *wire.Reader, k *key, open, ones *Set, from, to int) Ref {
	switch {
	case open.next(from) >= to:
		return b.Add(r.Hash())
	case to-from == 1:
		field, salt := r.Bytes(1+SaltSize), saltPadding
		if field[0] > 1 {
			r.Fail("a bit is neither 0 nor 1")
		} else if field[0] == 1 {
			ones.Add(from)
		}
		copy(salt[:], field[1:])
		return b.Join(b.Add(k.place(from, field[0])), b.Add(salt))
	}
	middle := split(from, to)
	left := b.readBits(r, k, open, ones, from, middle)
	return b.Join(left, b.readBits(r, k, open, ones, middle, to))
}
