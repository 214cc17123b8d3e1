// Package fifo is a growing ring buffer with random access.
package fifo

// A Queue allocates only when it grows past its earlier peak. The zero value
// is empty.
type Queue[T any] struct {
	ring       []T // its length is a power of two
	head, size int
}

// Len is the number of items.
func (q *Queue[T]) Len() int { return q.size }

// At returns item i, where 0 is the oldest. The pointer holds until the next Push.
func (q *Queue[T]) At(i int) *T { return &q.ring[(q.head+i)&(len(q.ring)-1)] }

// Push adds v as the newest item.
func (q *Queue[T]) Push(v T) {
	if q.size == len(q.ring) {
		ring := make([]T, max(16, 2*len(q.ring)))
		n := copy(ring, q.ring[q.head:])
		copy(ring[n:], q.ring[:q.head])
		q.ring, q.head = ring, 0
	}
	q.size++
	*q.At(q.size - 1) = v
}

// Pop removes and returns the oldest item. The queue must not be empty.
func (q *Queue[T]) Pop() T {
	var v T
	v, *q.At(0) = *q.At(0), v
	q.head = (q.head + 1) & (len(q.ring) - 1)
	q.size--
	return v
}
