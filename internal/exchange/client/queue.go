package client

import "github.com/routeproof/routeproof/internal/sys/clock"

// A queue holds each key at most once, in order of arrival, so it is never longer than the table.
type queue[K comparable] struct {
	order  []K
	queued map[K]struct{}
	filled chan struct{}
}

func newQueue[K comparable]() *queue[K] {
	return &queue[K]{queued: map[K]struct{}{}, filled: make(chan struct{}, 1)}
}

func (q *queue[K]) len() int { return len(q.order) }

func (q *queue[K]) push(p K) {
	if _, ok := q.queued[p]; !ok {
		q.queued[p], q.order = struct{}{}, append(q.order, p)
		clock.Wake(q.filled)
	}
}

func (q *queue[K]) pop(n int) []K {
	n = min(n, len(q.order))
	head := q.order[:n:n]
	for _, p := range head {
		delete(q.queued, p)
	}
	q.order = q.order[n:]
	return head
}
