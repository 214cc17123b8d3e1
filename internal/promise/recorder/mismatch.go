package recorder

import (
	"maps"
	"net/netip"
	"slices"
	"time"

	"github.com/routeproof/routeproof/internal/promise/route"
)

const (
	// compareStep is how many prefixes are compared for one neighbour while the lock is held.
	compareStep = 1 << 14
	// maxDisputes is how many mismatches a session can have and still be counted.
	maxDisputes = 10_000
)

// A mismatch is a time in which BGP did not deliver a prefix as it was signed. It is
// kept for a window after its end, while the router may still be acting on it.
type mismatch struct {
	began, ended time.Time
	// changed is when either route last did. One that flaps may never be seen to match.
	changed time.Time
}

func (m mismatch) lasts(now time.Time, limit time.Duration) bool {
	return m.ended.IsZero() && now.Sub(m.began) > limit
}

// compare holds signed routes against BGP's, and reports whether more are waiting. It needs the lock.
func (r *recorder) compare(p *peer, now time.Time) (more bool) {
	if p.compareAll && p.comparable {
		all := slices.AppendSeq(make([]netip.Prefix, 0, 2*p.account.In.Len()), p.account.In.Prefixes)
		all = slices.AppendSeq(slices.AppendSeq(all, r.mirror.Imported(p.ASN)), maps.Keys(p.mismatches))
		slices.SortFunc(all, route.Compare)
		p.uncompared, p.compareAll = slices.Compact(all), false
	}
	n := min(len(p.uncompared), compareStep)
	for _, prefix := range p.uncompared[:n] {
		m, known := p.mismatches[prefix]
		switch delivered := r.delivered(p, prefix); {
		case !delivered && (!known || !m.ended.IsZero()):
			p.mismatches[prefix] = mismatch{began: now, changed: now}
		case !delivered:
			p.mismatches[prefix] = mismatch{began: m.began, changed: now}
		case known && m.ended.IsZero():
			p.mismatches[prefix] = mismatch{m.began, now, now}
		}
	}
	if p.uncompared = p.uncompared[n:]; len(p.uncompared) > 0 {
		return true
	}
	horizon := now.Add(-r.longestWindow())
	maps.DeleteFunc(p.mismatches, func(_ netip.Prefix, m mismatch) bool { return !m.ended.IsZero() && m.ended.Before(horizon) })
	if p.uncompared = nil; len(p.mismatches) == 0 {
		p.mismatches = map[netip.Prefix]mismatch{} // a map never shrinks
	}
	return false
}

// delivered reports whether BGP agrees with the signed route. After an import policy, a
// route may be missing and its communities changed.
func (r *recorder) delivered(p *peer, prefix netip.Prefix) bool {
	signed, offered := p.account.In.Get(prefix).Route, false
	if !signed.IsInput(p.ASN, r.own) {
		signed = route.Null
	}
	for imported, unfiltered := range r.mirror.Imports(p.ASN, prefix) {
		if offered = true; imported == signed || route.SamePath(imported, signed) && (!unfiltered || r.sameTags(imported, signed)) {
			return true
		}
	}
	return !offered && (signed == route.Null || !r.mirror.Unfiltered(p.ASN))
}

func (r *recorder) sameTags(a, b route.Route) bool {
	return !slices.ContainsFunc(r.pledges, func(h held) bool { return h.Reduce(a).Tags() != h.Reduce(b).Tags() })
}

// lasting counts the mismatches that convergence does not explain, and returns the first.
func (r *recorder) lasting(p *peer, now time.Time) (n int, first netip.Prefix) {
	var window time.Duration
	for _, h := range r.pledges {
		window = max(window, h.Window)
	}
	for _, a := range p.audits {
		window = max(window, a.terms.Window)
	}
	window = max(window, r.window(p))
	for prefix, m := range p.mismatches {
		if m.ended.IsZero() && now.Sub(m.changed) > window {
			if n++; route.Compare(prefix, first) < 0 {
				first = prefix
			}
		}
	}
	return n, first
}

// longestWindow is that of our own promises.
func (r *recorder) longestWindow() time.Duration {
	window := r.config().window
	for _, h := range r.pledges {
		window = max(window, h.Window)
	}
	return window
}
