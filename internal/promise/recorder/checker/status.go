package checker

import (
	"cmp"
	"fmt"
	"maps"
	"net/netip"
	"slices"
	"time"

	"github.com/routeproof/routeproof/internal/ops/status"
	"github.com/routeproof/routeproof/internal/promise/route"
)

// maxExamples is the most prefixes that Breaches list.
const maxExamples = 16

// A Promise is what is known of one kind of promise from a neighbour.
type Promise struct {
	status.Promised
	// Delay is how long a change may take to reach a verified commitment.
	Delay time.Duration
	// Unconfirmed lists enrolled producers that the elector last excused from re-announcing.
	Unconfirmed []uint32
	// Proven have evidence, and Unbacked lack a producer's re-announcement.
	Proven, Unbacked Breaches
}

// Breaches are some that stand, and the worst of them.
type Breaches struct {
	Count int
	// Prefix is zero for one that is about a whole commitment. Examples are all the prefixes, if they are few.
	Prefix   netip.Prefix
	Examples []netip.Prefix
	Text     string
	Evidence *status.Attachment
}

func (a *audit) standing(proven bool) Breaches {
	matches := func(b breach) bool { return (b.kind != unbacked) == proven }
	prefix, b, n := a.worst(matches)
	examples := []netip.Prefix{prefix}
	if n > 0 && n <= maxExamples {
		examples = slices.DeleteFunc(slices.SortedFunc(maps.Keys(a.breaches), route.Compare), func(p netip.Prefix) bool { return !p.IsValid() || !matches(a.breaches[p]) })
	}
	return Breaches{n, prefix, examples, b.text, b.evidence}
}

// Promises returns a neighbour's, in the order of their kinds.
func (c *Checker) Promises(now time.Time, asn uint32) (all []Promise) {
	c.mu.Lock()
	defer c.mu.Unlock()
	audits := cmp.Or(c.neighbours[asn], &neighbour{}).audits
	for _, kind := range slices.Sorted(maps.Keys(audits)) {
		a := audits[kind]
		all = append(all, Promise{
			status.Promised{Kind: kind, Terms: a.described, Committed: a.latest(), Promise: a.verdict(now, c.o.Settings())},
			2*a.interval() + a.terms.Window, a.unconfirmed, a.standing(true), a.standing(false),
		})
	}
	return all
}

// Reply answers a verifier's question about a route.
func (c *Checker) Reply(now time.Time, q status.Question) status.Promise {
	if len(q.ASPath) == 0 {
		return status.Promise{State: status.NoPromise, Reason: "the route has no path"}
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	asn := q.ASPath[0]
	worst := status.Promise{State: status.NoPromise, Neighbour: asn, Reason: fmt.Sprintf("AS%d has promised nothing about this route", asn)}
	if c.neighbours[asn] == nil {
		worst.Reason = fmt.Sprintf("AS%d has no recorder that is enrolled here", asn)
		return worst
	}
	for _, a := range c.neighbours[asn].audits {
		worst = a.reply(now, c.o.Settings(), q, worst)
	}
	return worst
}

// Verified counts the verifications since New, by outcome.
func (c *Checker) Verified() map[status.PromiseState]uint64 {
	c.mu.Lock()
	defer c.mu.Unlock()
	return maps.Clone(c.verified)
}
