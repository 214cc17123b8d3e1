package mtt

import (
	"context"
	"fmt"
	"math/bits"
	"net/netip"
	"slices"
)

// Rows collect the bits of each prefix.
type Rows struct {
	width int
	keys  []key
	bits  []byte
}

// NewRows starts a table with width bits for each of about size prefixes.
func NewRows(width, size int) *Rows {
	return &Rows{width, make([]key, 0, size), make([]byte, 0, size*((width+7)/8))}
}

// Add appends a masked prefix, in the order of netip.Prefix.Compare.
func (r *Rows) Add(p netip.Prefix, ones Set) {
	r.keys = append(r.keys, keyOf(p))
	for i := 0; i < r.width; i += 8 {
		r.bits = append(r.bits, byte(ones[i>>6]>>(i&63)))
	}
}

// Concat joins rows of one width that follow each other.
func Concat(parts []*Rows) *Rows {
	if len(parts) == 1 {
		return parts[0]
	}
	size := 0
	for _, p := range parts {
		size += len(p.keys)
	}
	all := NewRows(parts[0].width, size)
	for _, p := range parts {
		all.keys, all.bits = append(all.keys, p.keys...), append(all.bits, p.bits...)
	}
	return all
}

// A Tree is a Trie in which each prefix's label is the root of a binary tree over
// salted bits. Once built it is safe for concurrent use.
type Tree struct {
	Trie
	width int
	bits  []byte
	// tails holds each prefix's label over the bits from head on, if there are any.
	tails []Label
}

// head is how many bits sit in the short branch of a prefix's tree. The first
// classes are opened most, so their proofs are short and quick to make.
const head = 8

// split says where the node over the bits from..to divides them.
func split(from, to int) int {
	if from == 0 && to > head {
		return head
	}
	return from + 1<<(bits.Len(uint(to-from-1))-1)
}

// Build labels the tree. The same rows and randomness give the same tree.
func Build(ctx context.Context, rows *Rows, random Random, o Options) (*Tree, error) {
	if rows.width < 1 || rows.width > MaxWidth {
		return nil, fmt.Errorf("a prefix has %d bits; give 1 to %d", rows.width, MaxWidth)
	}
	t := &Tree{Trie: Trie{keys: rows.keys, random: random}, width: rows.width, bits: rows.bits}
	if t.width > head {
		t.tails = make([]Label, len(t.keys))
	}
	newLeaves := func() Leaves {
		return (&columns{Tree: t, batch: Batch{portable: o.Portable}, salts: make([]byte, lanes*t.width*SaltSize)}).leaves
	}
	if err := t.label(ctx, newLeaves, o); err != nil {
		return nil, err
	}
	return t, nil
}

func (t *Tree) bit(row, i int) byte { return t.bits[row*((t.width+7)>>3)+i>>3] >> (i & 7) & 1 }

// A bit's label is the hash of its place and its salt, each padded to a Label.
// The place makes a guess at one salt useless for any other.
const (
	placeIndex = 18
	placeValue = 19
)

var saltPadding = Label([]byte("................routeproof bit 1"))

func (k *key) place(i int, value byte) (l Label) {
	*(*[16]byte)(l[:]) = k.address
	l[16], l[17], l[placeIndex], l[placeValue] = k.bits, k.family, byte(i), value
	return l
}

// columns labels the bit trees of several prefixes in step, so that each call of
// the hash function does the same node of all of them.
type columns struct {
	*Tree
	batch    Batch
	first, n int
	salts    []byte
	bitNodes [2 * lanes]Label
	// stack holds a left and a right column for each level.
	stack [10][2][lanes]Label
}

func (c *columns) leaves(first int, out []Label) {
	for some := range slices.Chunk(out, lanes) {
		c.first, c.n = first, len(some)
		c.random.Salts(c.salts[:c.n*c.width*SaltSize], uint64(first*c.width))
		for i := range some {
			c.bitNodes[2*i], c.bitNodes[2*i+1] = c.keys[first+i].place(0, 0), saltPadding
		}
		c.column(some, 0, c.width, 0)
		if c.tails != nil {
			copy(c.tails[first:], c.stack[0][1][:c.n])
		}
		first += c.n
	}
}

func (c *columns) column(out []Label, from, to, level int) {
	if to-from == 1 {
		stride := (c.width + 7) >> 3
		bits, salts := c.bits[c.first*stride+from>>3:], c.salts[from*SaltSize:]
		for i := range c.n {
			place := &c.bitNodes[2*i]
			place[placeIndex], place[placeValue] = byte(from), bits[i*stride]>>(from&7)&1
			*(*[SaltSize]byte)(c.bitNodes[2*i+1][:]) = [SaltSize]byte(salts[i*c.width*SaltSize:])
		}
		c.batch.hash(out, c.bitNodes[:2*c.n])
		return
	}
	left, right, middle := c.stack[level][0][:c.n], c.stack[level][1][:c.n], split(from, to)
	c.column(left, from, middle, level+1)
	c.column(right, middle, to, level+1)
	for i := range left {
		c.batch.in[2*i], c.batch.in[2*i+1] = left[i], right[i]
	}
	c.batch.hash(out, c.batch.in[:2*c.n])
}
