package routelog

import (
	"net/netip"
	"slices"
	"sync"
	"time"
)

// A TableSnapshot is a table at one moment. Taking one costs nothing, so that messages
// need not wait: the work is in Merge.
type TableSnapshot struct {
	*Sorted
	table   Table
	changes map[netip.Prefix]Entry
}

// Snapshot begins one. Call Merge and then Adopt, before taking another.
func (t *Table) Snapshot() *TableSnapshot {
	t.frozen, t.fresh = t.fresh, map[netip.Prefix]Entry{}
	return &TableSnapshot{table: Table{sorted: t.sorted, history: t.history}, changes: t.frozen}
}

// Merge makes the snapshot readable, and ends the one before. It takes the lock of the
// table's readers for a moment at most.
func (s *TableSnapshot) Merge(readers sync.Locker) {
	s.Sorted = s.table.sorted.merge(s.changes, readers)
	s.table.sorted, s.changes = nil, nil
}

// Adopt lets the table drop the changes that a snapshot has merged.
func (t *Table) Adopt(s *TableSnapshot) { t.sorted, t.frozen = s.Sorted, nil }

// Settled is a whole snapshot, of a table that nobody else is using.
func (t *Table) Settled() *TableSnapshot {
	s := t.Snapshot()
	s.Merge(new(sync.Mutex))
	t.Adopt(s)
	return s
}

// Others returns what else has stood since a time, for each prefix that has changed.
func (s *TableSnapshot) Others(from time.Time) map[netip.Prefix][]Entry {
	others := map[netip.Prefix][]Entry{}
	for _, c := range slices.Backward(s.table.since(from)) {
		if !slices.ContainsFunc(others[c.prefix], c.before.Same) {
			others[c.prefix] = append(others[c.prefix], c.before)
		}
	}
	return others
}
