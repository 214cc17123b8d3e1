package recorder

import (
	"fmt"
	"net/netip"
	"slices"
	"time"

	"github.com/routeproof/routeproof/internal/ops/status"
	"github.com/routeproof/routeproof/internal/promise/plural"
	"github.com/routeproof/routeproof/internal/promise/recorder/routelog"
	"github.com/routeproof/routeproof/internal/promise/route"
)

// onDemandLife is how long a verification counts where there is no schedule.
const onDemandLife = day

func unchecked(p *peer, format string, args ...any) status.Promise {
	return status.Promise{State: status.Unchecked, Neighbour: p.ASN, Reason: fmt.Sprintf(format, args...)}
}

func (b breach) promise(p *peer) status.Promise {
	promise := status.Promise{State: status.Broken, Neighbour: p.ASN, Reason: b.text, Commitment: b.at}
	if b.evidence != nil {
		promise.Evidence = b.evidence.Path
	}
	return promise
}

// judge says whether a check can still show anything as kept. These all need the lock.
func (r *recorder) judge(p *peer, a *audit, c *check, now time.Time) status.Promise {
	life := onDemandLife
	if every := r.config().Verify.Every.Duration; every > 0 {
		life = 2*every + 3*a.interval() + 2*a.terms.Window
	}
	switch {
	case p.doubt != "":
		return unchecked(p, "the session with AS%d is in doubt: %s", p.ASN, p.doubt)
	case c == nil && len(a.recent) == 0:
		return unchecked(p, "AS%d has sent no commitment yet", p.ASN)
	case c == nil:
		return unchecked(p, "no commitment of AS%d has been verified for this yet", p.ASN)
	case now.Sub(c.Committed) > life:
		return unchecked(p, "the last commitment of AS%d that was verified is from %s", p.ASN, status.Stamp(c.Committed))
	case !c.covers || c.Routes == 0:
		return unchecked(p, "%s", c.Reason)
	}
	return status.Promise{State: status.Kept, Neighbour: p.ASN, Commitment: c.Committed, Reason: c.Reason}
}

// verdict is that on a neighbour's promise, over all the prefixes that are verified.
func (r *recorder) verdict(p *peer, a *audit, now time.Time) (worst status.Promise) {
	if _, b, n := a.worst(func(breach) bool { return true }); n > 0 {
		return b.promise(p)
	}
	for i, within := range r.config().ranges {
		c := a.newest(func(c check) bool { return c.within == within || c.within == route.All() })
		promise := r.judge(p, a, c, now)
		if promise.State == status.Kept && c.State != status.Kept {
			promise = unchecked(p, "%s", c.Reason)
		}
		if i == 0 || promise.State.Rank() < worst.State.Rank() {
			worst = promise
		}
	}
	return worst
}

func (a *audit) newest(matches func(check) bool) *check {
	for i, c := range slices.Backward(a.checks) {
		if matches(c) {
			return &a.checks[i]
		}
	}
	return nil
}

// verdictOn is that on one signed route.
func (r *recorder) verdictOn(p *peer, a *audit, prefix netip.Prefix, signed routelog.Entry, now time.Time) status.Promise {
	for _, at := range []netip.Prefix{prefix, {}} {
		if b, broken := a.breaches[at]; broken {
			return b.promise(p)
		}
	}
	c := a.newest(func(c check) bool { return c.within.Contains(prefix) })
	promise := r.judge(p, a, c, now)
	switch m, disputed := p.mismatches[prefix]; {
	case promise.State != status.Kept:
		return promise
	case c.found[prefix].kind != "":
		return unchecked(p, "AS%d's proof for %s is unsettled (%s)", p.ASN, prefix, c.found[prefix].kind)
	case disputed && m.ended.IsZero():
		return unchecked(p, "BGP has not delivered the route to %s that AS%d signed", prefix, p.ASN)
	case signed.Since > c.Committed.UnixMilli():
		return unchecked(p, "the route to %s is newer than the last commitment that was verified", prefix)
	}
	promise.Reason = fmt.Sprintf("AS%d chose the route as it promised, by its commitment of %s", p.ASN, status.Stamp(c.Committed))
	return promise
}

// covering returns the signed route that a prefix's packets follow.
func covering(t *routelog.Table, prefix netip.Prefix) (netip.Prefix, routelog.Entry) {
	for bits := prefix.Bits(); bits >= 0; bits-- {
		wider := netip.PrefixFrom(prefix.Addr(), bits).Masked()
		if h := t.Get(wider); h.Route != route.Null {
			return wider, h
		}
	}
	return prefix, routelog.Entry{}
}

// follows reports whether a route begins with a path that has no prepending.
func follows(r route.Route, path []uint32) bool {
	var asns []uint32
	for step := range r.Path().Steps() {
		asns = append(asns, step.ASN)
	}
	asns = slices.Compact(asns)
	return len(asns) >= len(path) && slices.Equal(asns[:len(path)], path)
}

// reply answers a verifier's question about a route with the worst of its prefixes.
func (r *recorder) reply(q status.Question, now time.Time) (worst status.Promise) {
	if len(q.ASPath) == 0 {
		return status.Promise{State: status.NoPromise, Reason: "the route has no path"}
	}
	p := r.peers[q.ASPath[0]]
	worst = status.Promise{State: status.NoPromise, Neighbour: q.ASPath[0], Reason: fmt.Sprintf("AS%d has promised nothing about this route", q.ASPath[0])}
	if p == nil {
		worst.Reason = fmt.Sprintf("AS%d has no recorder that is enrolled here", q.ASPath[0])
		return worst
	}
	for _, a := range p.audits {
		for _, asked := range q.Prefixes {
			prefix, signed := covering(&p.account.In.Table, asked)
			if !a.terms.Promised(prefix) {
				continue
			}
			promise := r.verdictOn(p, a, prefix, signed, now)
			if promise.State == status.Kept && !follows(signed.Route, q.ASPath) {
				promise = unchecked(p, "AS%d has not signed this path to %s", p.ASN, asked)
			} else if promise.State == status.Kept && q.More && len(a.breaches) > 0 {
				promise = unchecked(p, "AS%d has broken its promise for %s, which may be on this route", p.ASN, plural.Count(len(a.breaches), "prefix", "prefixes"))
			}
			if promise.State.Rank() < worst.State.Rank() {
				worst = promise
			}
		}
	}
	return worst
}
