package engine

import (
	"cmp"
	"maps"
	"net/netip"
	"slices"
	"time"

	"github.com/routeproof/routeproof/internal/probe/ledger"
)

const (
	maxExamples = 8
	// maxNoted bounds the prefixes that one route keeps counts for.
	maxNoted = 256
	// A prefix contends for a route of its own once it has had this many probes, and this share of its segment's.
	busyProbes = 16
	busyShare  = 0.05
	// enoughProbes ends a round of counting.
	enoughProbes = 2000
)

// misses are the probes of one prefix that got no valid reply.
type misses struct {
	first time.Duration
	count int
}

// members is what a route knows of its prefixes. The table has the full list.
type members struct {
	count    int
	examples []netip.Prefix
	probed   map[netip.Prefix]int // since the last search for busy prefixes
	settled  int                  // all probes since then
	missed   map[netip.Prefix]misses
}

func (m *members) join(prefix netip.Prefix) {
	m.count++
	m.exemplify(prefix)
}

// leave returns when the prefix first missed a reply, if it has lately.
func (m *members) leave(prefix netip.Prefix) (firstMiss time.Duration, missed bool) {
	m.count--
	if i := slices.Index(m.examples, prefix); i >= 0 {
		m.examples = slices.Delete(slices.Clone(m.examples), i, i+1)
	}
	lost, missed := m.missed[prefix]
	delete(m.missed, prefix)
	return lost.first, missed
}

// forgetMisses forgets those of the prefixes that first missed before a time.
func (m *members) forgetMisses(before time.Duration) {
	maps.DeleteFunc(m.missed, func(_ netip.Prefix, lost misses) bool { return lost.first < before })
}

func (m *members) exemplify(prefix netip.Prefix) {
	if len(m.examples) < min(m.count, maxExamples) && !slices.Contains(m.examples, prefix) {
		m.examples = append(slices.Clip(m.examples), prefix) // published lists stay as they are
	}
}

// note counts a settled probe for its prefix.
func (m *members) note(prefix netip.Prefix, sent time.Duration, outcome ledger.Outcome) {
	if m.exemplify(prefix); m.count == 1 {
		return
	}
	if m.probed == nil {
		m.probed, m.missed = map[netip.Prefix]int{}, map[netip.Prefix]misses{}
	}
	if m.settled++; len(m.probed) < maxNoted || m.probed[prefix] > 0 {
		m.probed[prefix]++
	}
	if known, ok := m.missed[prefix]; outcome != ledger.Valid && (ok || len(m.missed) < maxNoted) {
		m.missed[prefix] = misses{cmp.Or(known.first, sent), known.count + 1}
	}
}

// worst lists the prefixes that lose clearly more probes than ordinary loss explains.
func (m *members) worst() []netip.Prefix {
	worst := slices.SortedFunc(maps.Keys(m.missed), func(a, b netip.Prefix) int {
		return cmp.Or(m.missed[b].count-m.missed[a].count, a.Compare(b))
	})
	if len(worst) == 0 {
		return m.examples
	}
	most := m.missed[worst[0]].count
	return slices.DeleteFunc(worst[:min(len(worst), maxExamples)], func(p netip.Prefix) bool { return 4*m.missed[p].count < most })
}

// A contender is a prefix and its packets a second.
type contender struct {
	prefix netip.Prefix
	rate   float64
}

// contenders returns the prefixes that carry much of a packet rate, and may begin a new count.
func (m *members) contenders(packetRate float64) (found []contender) {
	for prefix, probes := range m.probed {
		if share := float64(probes) / float64(m.settled); probes >= busyProbes && share >= busyShare && len(found) < m.count-1 {
			found = append(found, contender{prefix, share * packetRate})
		}
	}
	if len(found) > 0 || m.settled >= enoughProbes || len(m.probed) == maxNoted {
		clear(m.probed)
		m.settled = 0
	}
	return found
}
