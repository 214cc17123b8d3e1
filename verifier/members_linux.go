package verifier

import (
	"cmp"
	"maps"
	"net/netip"
	"slices"
	"time"

	"github.com/routeproof/routeproof/internal/bgp/routing"
	"github.com/routeproof/routeproof/internal/probe/ledger"
)

const (
	maxExamples = 8
	// maxNoted bounds the prefixes that one route keeps counts for.
	maxNoted = 256
	// maxDeparted bounds the withdrawn prefixes that are remembered.
	maxDeparted = 10_000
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

func (r *route) troubled() bool {
	return slices.ContainsFunc(r.hops, func(h *hop) bool { return h.Troubled() })
}

// leave takes a prefix out of a route. Packets can change path before BGP says
// so, and what the prefix lost meanwhile must not count against those that stay.
func (e *engine) leave(r *route, c routing.Choice) {
	r.count--
	if i := slices.Index(r.examples, c.Prefix); i >= 0 {
		r.examples = slices.Delete(slices.Clone(r.examples), i, i+1)
	}
	if c.Gone && e.departed.Size() < maxDeparted {
		e.departed.Insert(c.Prefix, e.now)
	}
	lost, ok := r.missed[c.Prefix]
	if delete(r.missed, c.Prefix); !ok || !r.troubled() {
		return
	}
	clear(r.missed)
	for _, h := range r.hops {
		e.countRetracted(h, voidRouteChange, h.Excuse(lost.first, e.now))
	}
}

// steady returns a probe's prefix, and whether that has kept its route since
// well before the probe was sent.
func (e *engine) steady(r *route, p *ledger.Probe[*hop]) (netip.Prefix, bool) {
	prefix, group, changed := e.table.Lookup(p.Destination)
	if withdrawn, ok := e.departed.Lookup(p.Destination); ok {
		changed = max(changed, withdrawn)
	}
	return prefix, !r.retired && group == routing.Group(r.id) && (changed == 0 || p.Sent > changed+e.cfg.file.Verdict.Convergence.Duration)
}

// forgetOld drops what can no longer void or excuse a probe.
func (e *engine) forgetOld() {
	var old []netip.Prefix
	for prefix, at := range e.departed.All() {
		if at < e.now-e.deadline-e.cfg.file.Verdict.Convergence.Duration {
			old = append(old, prefix)
		}
	}
	for _, prefix := range old {
		e.departed.Delete(prefix)
	}
	for _, r := range e.live {
		if !r.troubled() {
			maps.DeleteFunc(r.missed, func(_ netip.Prefix, m misses) bool { return m.first < e.now-e.deadline-reviewEvery })
		}
	}
}
