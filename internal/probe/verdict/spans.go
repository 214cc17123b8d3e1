package verdict

import (
	"cmp"
	"slices"
	"sort"
	"time"
)

// A Span is the sending times whose probes must stay out of the tests, and why.
type Span struct {
	From, To time.Duration
	Cause    string
}

// Spans are in order, and do not overlap.
type Spans []Span

// Merge orders some spans. Where they overlap, the earlier one keeps the time.
func Merge(all ...Span) (merged Spans) {
	slices.SortStableFunc(all, func(a, b Span) int { return cmp.Compare(a.From, b.From) })
	for _, s := range all {
		if n := len(merged); n > 0 {
			s.From = max(s.From, merged[n-1].To+1)
		}
		if s.From <= s.To {
			merged = append(merged, s)
		}
	}
	return merged
}

// At returns the span that holds a time, or nil.
func (ss Spans) At(t time.Duration) *Span {
	if i := sort.Search(len(ss), func(i int) bool { return ss[i].To >= t }); i < len(ss) && ss[i].From <= t {
		return &ss[i]
	}
	return nil
}
