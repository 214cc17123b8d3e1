package verdict

import (
	"sort"
	"time"

	"github.com/routeproof/routeproof/internal/sys/fifo"
)

// A tally is the valid replies to some probes.
type tally struct{ valid, probes int }

func (t tally) rate() float64 { return float64(t.valid) / float64(max(t.probes, 1)) }

// A record packs a probe's sending time in milliseconds, above the valid
// replies up to and including it, modulo 2^16.
type record uint64

func (r record) sent() time.Duration { return time.Duration(r>>16) * time.Millisecond }

// history holds the outcomes of the last maxWindow probes, in sending order.
type history struct {
	records       fifo.Queue[record]
	before, total uint16 // the running count before the first record, and at the last
}

func (h *history) len() int { return h.records.Len() }

func (h *history) add(sent time.Duration, valid bool) {
	h.keep(maxWindow - 1)
	if valid {
		h.total++
	}
	h.records.Push(record(sent/time.Millisecond)<<16 | record(h.total))
}

// keep forgets all but the last n probes.
func (h *history) keep(n int) {
	for h.len() > n {
		h.before = uint16(h.records.Pop())
	}
}

// last counts the last n probes, or all if there are fewer.
func (h *history) last(n int) tally {
	if n >= h.len() {
		return tally{int(h.total - h.before), h.len()}
	}
	return tally{int(h.total - uint16(*h.records.At(h.len() - n - 1))), n}
}

// startOfLast is when the first of the last n probes was sent; 0 < n <= len.
func (h *history) startOfLast(n int) time.Duration { return h.records.At(h.len() - n).sent() }

// since counts the probes sent at or after t.
func (h *history) since(t time.Duration) tally {
	t = t.Truncate(time.Millisecond)
	return h.last(h.len() - sort.Search(h.len(), func(i int) bool { return h.records.At(i).sent() >= t }))
}

// remove forgets the probes sent from one time to another, and counts them.
func (h *history) remove(from, to time.Duration) int {
	if h.len() == 0 || h.startOfLast(1) < from {
		return 0
	}
	old := *h
	*h = history{}
	for i, count := 0, old.before; i < old.len(); i++ {
		r := *old.records.At(i)
		if r.sent() < from || r.sent() > to {
			h.add(r.sent(), uint16(r) != count)
		}
		count = uint16(r)
	}
	return old.len() - h.len()
}
