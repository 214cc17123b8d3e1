package mtt

import (
	"iter"
	"math/bits"
)

// MaxWidth is the most bits that a prefix can have.
const MaxWidth = 256

// A Set holds numbers below MaxWidth.
type Set [MaxWidth / 64]uint64

// Add puts i in the set.
func (s *Set) Add(i int) { s[i>>6] |= 1 << (i & 63) }

// Has reports whether i is in the set.
func (s Set) Has(i int) bool { return s[i>>6]>>(i&63)&1 != 0 }

// Empty reports whether the set holds nothing.
func (s Set) Empty() bool { return s[0]|s[1]|s[2]|s[3] == 0 }

// Or is the union.
func (s Set) Or(o Set) Set { return Set{s[0] | o[0], s[1] | o[1], s[2] | o[2], s[3] | o[3]} }

// And is the intersection.
func (s Set) And(o Set) Set { return Set{s[0] & o[0], s[1] & o[1], s[2] & o[2], s[3] & o[3]} }

// Without is the difference.
func (s Set) Without(o Set) Set { return Set{s[0] &^ o[0], s[1] &^ o[1], s[2] &^ o[2], s[3] &^ o[3]} }

// All yields the members in order.
func (s Set) All() iter.Seq[int] {
	return func(yield func(int) bool) {
		for i := s.next(0); i < MaxWidth && yield(i); i = s.next(i + 1) {
		}
	}
}

// next is the least member from i on, or MaxWidth.
func (s *Set) next(i int) int {
	for ; i < MaxWidth; i = i&^63 + 64 {
		if rest := s[i>>6] >> (i & 63); rest != 0 {
			return i + bits.TrailingZeros64(rest)
		}
	}
	return MaxWidth
}
