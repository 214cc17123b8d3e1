// Package replies delays a prover's replies and sends them, so that nothing in
// one tells which prover it came from.
package replies

import (
	"net/netip"
	"time"

	"github.com/routeproof/routeproof/internal/probe/protocol"
)

// A Pending reply waits for its time.
type Pending struct {
	Due     time.Duration
	To      netip.Addr
	Payload protocol.Reply
}

// A Queue is a binary heap by Due. container/heap would allocate for each reply.
type Queue struct{ heap []Pending }

// Len is the number of replies waiting.
func (q *Queue) Len() int { return len(q.heap) }

// Next is when the earliest reply is due. The queue must not be empty.
func (q *Queue) Next() time.Duration { return q.heap[0].Due }

// Push adds a reply.
func (q *Queue) Push(p Pending) {
	q.heap = append(q.heap, p)
	i := len(q.heap) - 1
	for ; i > 0 && q.heap[(i-1)/2].Due > p.Due; i = (i - 1) / 2 {
		q.heap[i] = q.heap[(i-1)/2]
	}
	q.heap[i] = p
}

// Pop removes the earliest reply. The queue must not be empty.
func (q *Queue) Pop() Pending {
	n := len(q.heap) - 1
	earliest, last := q.heap[0], q.heap[n]
	i := 0
	for child := 1; child < n; child = 2*i + 1 {
		if child+1 < n && q.heap[child+1].Due < q.heap[child].Due {
			child++
		}
		if last.Due <= q.heap[child].Due {
			break
		}
		q.heap[i], i = q.heap[child], child
	}
	q.heap[i] = last
	q.heap = q.heap[:n]
	return earliest
}
