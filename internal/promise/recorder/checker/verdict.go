package checker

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
const onDemandLife = 24 * time.Hour

func (a *audit) unchecked(format string, args ...any) status.Promise {
	return status.Promise{State: status.Unchecked, Neighbour: a.terms.Elector, Reason: fmt.Sprintf(format, args...)}
}

func (a *audit) broken(b breach) status.Promise {
	promise := status.Promise{State: status.Broken, Neighbour: a.terms.Elector, Reason: b.text, Commitment: b.at}
	if b.evidence != nil {
		promise.Evidence = b.evidence.Path
	}
	return promise
}

// judge says whether a check can still show anything as kept.
func (a *audit) judge(now time.Time, s Settings, c *check) status.Promise {
	life := onDemandLife
	if s.Every > 0 {
		life = 2*s.Every + 3*a.interval() + 2*a.terms.Window
	}
	switch doubt := a.session.State().Doubt; {
	case doubt != "":
		return a.unchecked("the session with AS%d is in doubt: %s", a.terms.Elector, doubt)
	case c == nil && len(a.recent) == 0:
		return a.unchecked("AS%d has sent no commitment yet", a.terms.Elector)
	case c == nil:
		return a.unchecked("no commitment of AS%d has been verified for this yet", a.terms.Elector)
	case now.Sub(c.Committed) > life:
		return a.unchecked("the last commitment of AS%d that was verified is from %s", a.terms.Elector, status.Stamp(c.Committed))
	case !c.covers || c.Routes == 0:
		return a.unchecked("%s", c.Reason)
	}
	return status.Promise{State: status.Kept, Neighbour: a.terms.Elector, Commitment: c.Committed, Reason: c.Reason}
}

// verdict is that on a neighbour's promise, over all the prefixes that are verified.
func (a *audit) verdict(now time.Time, s Settings) (worst status.Promise) {
	if _, b, n := a.worst(func(breach) bool { return true }); n > 0 {
		return a.broken(b)
	}
	for i, within := range s.Ranges {
		c := a.newest(func(c check) bool { return c.within == within || c.within == route.All() })
		promise := a.judge(now, s, c)
		if promise.State == status.Kept && c.State != status.Kept {
			promise = a.unchecked("%s", c.Reason)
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
func (a *audit) verdictOn(now time.Time, s Settings, prefix netip.Prefix, signed routelog.Entry) status.Promise {
	for _, at := range []netip.Prefix{prefix, {}} {
		if b, broken := a.breaches[at]; broken {
			return a.broken(b)
		}
	}
	c := a.newest(func(c check) bool { return c.within.Contains(prefix) })
	promise := a.judge(now, s, c)
	switch _, disputed := a.session.Undelivered(prefix); {
	case promise.State != status.Kept:
		return promise
	case c.found[prefix].kind != "":
		return a.unchecked("AS%d's proof for %s is unsettled (%s)", a.terms.Elector, prefix, c.found[prefix].kind)
	case disputed:
		return a.unchecked("BGP has not delivered the route to %s that AS%d signed", prefix, a.terms.Elector)
	case signed.Since > c.Committed.UnixMilli():
		return a.unchecked("the route to %s is newer than the last commitment that was verified", prefix)
	}
	promise.Reason = fmt.Sprintf("AS%d chose the route as it promised, by its commitment of %s", a.terms.Elector, status.Stamp(c.Committed))
	return promise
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

// reply answers a verifier's question about a route with the worst of its prefixes, if
// that is worse than the answer so far.
func (a *audit) reply(now time.Time, s Settings, q status.Question, worst status.Promise) status.Promise {
	for _, asked := range q.Prefixes {
		prefix, signed := a.session.Covering(asked)
		if !a.terms.Promised(prefix) {
			continue
		}
		promise := a.verdictOn(now, s, prefix, signed)
		if promise.State == status.Kept && !follows(signed.Route, q.ASPath) {
			promise = a.unchecked("AS%d has not signed this path to %s", a.terms.Elector, asked)
		} else if promise.State == status.Kept && q.More && len(a.breaches) > 0 {
			promise = a.unchecked("AS%d has broken its promise for %s, which may be on this route", a.terms.Elector, plural.Count(len(a.breaches), "prefix", "prefixes"))
		}
		if promise.State.Rank() < worst.State.Rank() {
			worst = promise
		}
	}
	return worst
}
