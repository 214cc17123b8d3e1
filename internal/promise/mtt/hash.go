// Package mtt is SPIDeR's modified ternary tree: a Merkle tree over prefixes in
// which an opening for some prefixes shows nothing about any other.
//
// Every label is SHA-256 of 64 bytes, so that many can be hashed at once. A
// ternary node is therefore two binary ones: H(end, H(zero, one)). What a node is
// follows from its position alone, so two openings of one position that differ
// are a collision.
package mtt

import (
	"crypto/sha256"
	"unsafe"
)

// A Label is a node's hash, or a dummy's random bytes.
type Label = [32]byte

// hashEach is HashPairs with the standard library, a node at a time.
func hashEach(out, in []Label) {
	for i := range len(in) / 2 {
		out[i] = sha256.Sum256(unsafe.Slice(&in[2*i : 2*i+2][0][0], 64))
	}
}

// A Ref names a label in a Batch.
type Ref int32

type join struct{ parent, left, right Ref }

// A Batch collects the nodes of trees of any shape, then hashes them a level at
// a time. The zero value is ready.
type Batch struct {
	portable bool
	labels   []Label
	heights  []uint16
	levels   [][]join
	in, out  [2 * lanes]Label
}

// lanes is how many nodes go to one call of the hash function.
const lanes = 64

// Add takes a label that is known.
func (b *Batch) Add(l Label) Ref {
	b.labels, b.heights = append(b.labels, l), append(b.heights, 0)
	return Ref(len(b.labels) - 1)
}

// Join makes the parent of two nodes. Its label is known after Run.
func (b *Batch) Join(left, right Ref) Ref {
	level := max(b.heights[left], b.heights[right])
	parent := b.Add(Label{})
	b.heights[parent] = level + 1
	for int(level) >= len(b.levels) {
		b.levels = append(b.levels, nil)
	}
	b.levels[level] = append(b.levels[level], join{parent, left, right})
	return parent
}

// Run labels the nodes that were joined since the last Run.
func (b *Batch) Run() {
	for i, level := range b.levels {
		for len(level) > 0 {
			some := level[:min(len(level), lanes)]
			for n, j := range some {
				b.in[2*n], b.in[2*n+1] = b.labels[j.left], b.labels[j.right]
			}
			b.hash(b.out[:len(some)], b.in[:2*len(some)])
			for n, j := range some {
				b.labels[j.parent] = b.out[n]
			}
			level = level[len(some):]
		}
		b.levels[i] = b.levels[i][:0]
	}
}

func (b *Batch) hash(out, in []Label) {
	if b.portable {
		hashEach(out, in)
	} else {
		HashPairs(out, in)
	}
}

// Label returns a node's label.
func (b *Batch) Label(r Ref) Label { return b.labels[r] }

// Reset forgets every node, and keeps the memory.
func (b *Batch) Reset() {
	b.labels, b.heights = b.labels[:0], b.heights[:0]
	for i := range b.levels {
		b.levels[i] = b.levels[i][:0]
	}
}
