package verdict

import (
	"slices"
	"sort"
	"time"

	"github.com/routeproof/routeproof/internal/sys/fifo"
)

// A tally is the valid replies to some probes.
type tally struct{ valid, probes int }

func (t *tally) add(valid bool) {
	if t.probes++; valid {
		t.valid++
	}
}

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

// between counts the probes sent from one time to another.
func (h *history) between(from, to time.Duration) tally {
	all, later := h.since(from), h.since(max(from, to+time.Millisecond))
	return tally{all.valid - later.valid, all.probes - later.probes}
}

// remove forgets the probes that were sent in some spans, and counts them.
func (h *history) remove(spans Spans) int {
	if !slices.ContainsFunc(spans, func(s Span) bool { return h.since(s.From).probes > h.since(s.To+time.Millisecond).probes }) {
		return 0
	}
	before, count := h.len(), h.before
	h.before, h.total = 0, 0
	for range before {
		r := h.records.Pop()
		for len(spans) > 1 && spans[0].To < r.sent() {
			spans = spans[1:]
		}
		if r.sent() < spans[0].From.Truncate(time.Millisecond) || r.sent() > spans[0].To {
			h.add(r.sent(), uint16(r) != count)
		}
		count = uint16(r)
	}
	return before - h.len()
}
