package cuckoo

import "math/bits"

// A Source can recompute each of its secrets, as a grant can from its seed.
type Source interface {
	comparable
	Secret(i uint32) uint64
}

// A span maps consecutive serial numbers to consecutive secrets of one source.
type span[S Source] struct {
	serial, first uint32
	source        S
}

// Serials numbers secrets in the order of their arrival. The tables that split
// one set of secrets among them share it.
type Serials[S Source] struct {
	spans           []span[S]
	count, capacity uint32
	// stride is how many consecutive secrets make a block. A slot has room only
	// for a block's number, so past 16 million secrets a block holds several.
	stride uint32
}

// NewSerials has numbers for capacity secrets, which must be under 1<<31.
func NewSerials[S Source](capacity int) *Serials[S] {
	return &Serials[S]{capacity: uint32(capacity), stride: uint32(capacity>>blockBits + 1)}
}

// Len is the number of secrets numbered so far.
func (n *Serials[S]) Len() int { return int(n.count) }

// Cap is the number of secrets that fit.
func (n *Serials[S]) Cap() int { return int(n.capacity) }

// Append numbers count secrets of source from index first on, which must fit.
// It returns the number of the first.
func (n *Serials[S]) Append(source S, first, count uint32) (serial uint32) {
	serial = n.count
	n.count += count
	if len(n.spans) > 0 {
		if last := n.spans[len(n.spans)-1]; last.source == source && last.first+serial-last.serial == first {
			return serial
		}
	}
	n.spans = append(n.spans, span[S]{serial, first, source})
	return serial
}

// find recomputes the secrets of a block until it meets the given one.
func (n *Serials[S]) find(block uint32, secret uint64) (source S, index uint32, ok bool) {
	serial := block * n.stride
	for at, end := n.spanOf(serial), min(serial+n.stride, n.count); serial < end; serial++ {
		for at+1 < len(n.spans) && n.spans[at+1].serial <= serial {
			at++
		}
		s := &n.spans[at]
		if index := s.first + serial - s.serial; s.source.Secret(index) == secret {
			return s.source, index, true
		}
	}
	return source, 0, false
}

// spanOf finds the last span that starts at or before serial, with no branch to mispredict.
func (n *Serials[S]) spanOf(serial uint32) (low int) {
	for left := len(n.spans); left > 1; {
		half := left / 2
		_, before := bits.Sub32(serial, n.spans[low+half].serial, 0)
		low += half & int(int32(before-1))
		left -= half
	}
	return low
}
