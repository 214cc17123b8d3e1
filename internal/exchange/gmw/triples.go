package gmw

import (
	"context"
	"errors"
	"math"
	"sync/atomic"
)

// A triple is shares of a bit a, a string b and c = a·b. One pair of random
// transfers makes one, of any width up to 128 (Asharov et al., CCS 2013; for
// strings, Demmler, Schneider and Zohner, NDSS 2015). With our own choice as a,
//
//	b = zero ⊕ one, and c = a·b ⊕ cross, where cross = zero ⊕ taken.

// narrow is 64 triples of MaxWidth bits, in planes.
type narrow struct {
	a      uint64
	planes [MaxWidth]struct{ b, c uint64 }
}

func (n *narrow) fill(t *transfers) {
	var bs, crosses [64]uint16
	for i := range bs {
		zero := t.zero.at(i).lo
		bs[i], crosses[i] = uint16(zero^t.one.at(i).lo), uint16(zero^t.taken.at(i).lo)
	}
	n.a = t.choices
	b, cross := Slice(&bs), Slice(&crosses)
	for k := range n.planes {
		n.planes[k].b, n.planes[k].c = b[k], n.a&b[k]^cross[k]
	}
}

// wide is 64 triples of 128 bits, with cross in place of c.
type wide struct {
	a        uint64
	b, cross blocks
}

func (w *wide) fill(t *transfers) {
	w.a = t.choices
	w.b.setXor(&t.zero, &t.one)
	w.cross.setXor(&t.zero, &t.taken)
}

var errNoTriples = errors.New("the supply of triples has ended")

// A pool hands out each word of triples once, in the order of making, which
// is the same for both parties. It has one producer and one consumer.
type pool[T any] struct {
	source *extender
	fill   func(*T, *transfers)
	chunks chan []T
	// spent chunks are overwritten, which spares the allocator and erases them.
	spent      chan []T
	open       []T
	next       int
	made, used atomic.Uint64 // words, counted by the chunk
}

func newPool[T any](source *extender, reserve int, fill func(*T, *transfers)) *pool[T] {
	n := reserve/(64*chunkWords) + 1
	return &pool[T]{source: source, fill: fill, chunks: make(chan []T, n), spent: make(chan []T, n+1)}
}

// produce adds so many words, waiting for room. It begins each chunk before it
// finishes the last, so that neither party waits for the other's message.
func (p *pool[T]) produce(ctx context.Context, words int) error {
	if words == 0 {
		return nil
	}
	if err := p.source.begin(min(words, chunkWords)); err != nil {
		return err
	}
	for ; words > 0; words -= chunkWords {
		if words > chunkWords {
			if err := p.source.begin(min(words-chunkWords, chunkWords)); err != nil {
				return err
			}
		}
		var chunk []T
		select {
		case chunk = <-p.spent:
		default:
			chunk = make([]T, chunkWords)
		}
		chunk = chunk[:min(words, chunkWords)]
		if err := p.source.finish(func(w int, t *transfers) { p.fill(&chunk[w], t) }); err != nil {
			return err
		}
		p.made.Add(uint64(len(chunk)))
		select {
		case p.chunks <- chunk:
		case <-ctx.Done():
			return ctx.Err()
		}
	}
	return nil
}

func (p *pool[T]) run(ctx context.Context) error {
	defer close(p.chunks)
	return p.produce(ctx, math.MaxInt)
}

// take returns 1 to n words, which hold until the next call; or none, if the supply has ended.
func (p *pool[T]) take(n int) []T {
	if p.next == len(p.open) {
		if p.open != nil {
			select {
			case p.spent <- p.open:
			default:
			}
		}
		p.open, p.next = <-p.chunks, 0
		p.used.Add(uint64(len(p.open)))
	}
	words := p.open[p.next:min(p.next+n, len(p.open))]
	p.next += len(words)
	return words
}
