package vpref

import (
	"fmt"
	"iter"
	"net/netip"

	"github.com/routeproof/routeproof/internal/promise/mtt"
	"github.com/routeproof/routeproof/internal/promise/route"
	"github.com/routeproof/routeproof/internal/promise/sign"
	"github.com/routeproof/routeproof/internal/promise/wire"
)

// MaxTerms is the limit on signed terms, in bytes.
const MaxTerms = 8 << 20

// Terms are what an elector has signed for one neighbour.
type Terms struct {
	Policy
	Neighbour uint32
	// Watch has the prefixes that a proof must hold even without a route.
	Watch  route.Table
	Signed sign.Signed
	Rules
}

// Rules are the part of the terms that only their scheme can read.
type Rules interface {
	// Promised reports whether the neighbour has a promise about a prefix.
	Promised(p netip.Prefix) bool
	// Describe words the promise in a few lines.
	Describe() []string
	// Faults are findings about the terms themselves, which every check repeats.
	Faults() []Finding
	// CoveredExport returns Null for an export that proofs leave out.
	CoveredExport(p netip.Prefix, r route.Route) route.Route
	// AppendAddressee says in a part whom it is for, and ReadAddressee refuses another's.
	AppendAddressee(out []byte) []byte
	ReadAddressee(r *wire.Reader) error
	NewAuditor(root mtt.Label) Auditor
}

// CoveredInput returns Null for a route of the neighbour's that proofs leave out.
func (t *Terms) CoveredInput(p netip.Prefix, r route.Route) route.Route {
	if r.IsInput(t.Neighbour, t.Elector) && t.Scope.Contains(p) {
		return r
	}
	return route.Null
}

// A Claim is what the elector says it had from a neighbour, and gave it, for one
// prefix. Which bits it must open follows from that.
type Claim struct {
	Prefix        netip.Prefix
	Input, Export route.Route
}

// claims yields what the terms cover of a session, in order, and with a claim for each
// watched prefix.
func (t *Terms) claims(s Session, within route.Range) iter.Seq[Claim] {
	return func(yield func(Claim) bool) {
		if s.Down {
			return
		}
		watch := t.Watch.Within(within)
		for p, routes := range route.Merged(s.Inputs.Within(within), s.Exports.Within(within), watch) {
			watched := len(watch) > 0 && watch[0].Prefix == p
			if watched {
				watch = watch[1:]
			}
			c := Claim{p, t.CoveredInput(p, routes[0]), t.CoveredExport(p, routes[1])}
			if (watched || c.Input != route.Null || c.Export != route.Null) && !yield(c) {
				return
			}
		}
	}
}

// governs reports a commitment that was not made under the terms.
func (t *Terms) governs(c *Commitment) error {
	if c.Elector != t.Elector || c.Point != t.Point || c.Policy != t.Digest {
		return fmt.Errorf("AS%d's commitment of %s was not made under these terms of AS%d; ask it for the terms that were in force", c.Elector, c.When(), t.Elector)
	}
	return nil
}
