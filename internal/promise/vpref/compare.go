package vpref

import (
	"errors"
	"fmt"
	"net/netip"
	"slices"

	"github.com/routeproof/routeproof/internal/promise/message"
	"github.com/routeproof/routeproof/internal/promise/route"
	"github.com/routeproof/routeproof/internal/promise/sign"
)

// compare holds a part's claims against the neighbour's own record.
func (c *Checker) compare(p *Part, found func(Finding)) {
	if p.down {
		if !c.View.Down && !c.View.MayBeDown {
			found(Finding{Kind: SessionDown, Text: fmt.Sprintf("AS%d %ss nothing for %s: it says that BGP with AS%d was down, and by this side's record it was up.",
				c.Terms.Elector, c.Terms.Scheme.Prove, c.Commitment.When(), c.Terms.Neighbour)})
		}
		return
	}
	theirs := p.Claims
	for mine := range c.Terms.claims(c.View.Session, p.Covers) {
		for ; len(theirs) > 0 && route.Compare(theirs[0].Prefix, mine.Prefix) < 0; theirs = theirs[1:] {
			c.compareClaims(theirs[0], Claim{}, found)
		}
		if len(theirs) > 0 && theirs[0].Prefix == mine.Prefix {
			c.compareClaims(theirs[0], mine, found)
			theirs = theirs[1:]
		} else {
			c.compareClaims(Claim{Prefix: mine.Prefix}, mine, found)
		}
	}
	for _, cl := range theirs {
		c.compareClaims(cl, Claim{}, found)
	}
}

func sameRoute(a, b route.Route) bool { return route.SamePath(a, b) && a.Tags() == b.Tags() }

func (c *Checker) compareClaims(theirs, mine Claim, found func(Finding)) {
	t, s, p := c.Terms, c.Terms.Scheme, theirs.Prefix
	isInput := func(r route.Route) bool { return sameRoute(t.CoveredInput(p, r), theirs.Input) }
	if theirs.Input != mine.Input && !isInput(mine.Input) && !slices.ContainsFunc(c.View.OtherInputs[p], isInput) {
		found(Finding{Kind: InputMismatch, Prefix: p, Text: fmt.Sprintf("For %s, AS%d sent AS%d %s, but the %s for %s has %s.",
			p, t.Neighbour, t.Elector, s.Route(mine.Input), s.Proof, c.Commitment.When(), s.Route(theirs.Input))})
	}
	isExport := func(r route.Route) bool {
		r = t.CoveredExport(p, r)
		return route.SamePath(r, theirs.Export) && (c.View.PathsOnly || t.Reduce(r).Tags() == theirs.Export.Tags())
	}
	if theirs.Export != mine.Export && !isExport(mine.Export) && !slices.ContainsFunc(c.View.OtherExports[p], isExport) {
		found(Finding{Kind: ExportMismatch, Prefix: p, Text: fmt.Sprintf("For %s, AS%d gave AS%d %s, but its %s for %s has %s.",
			p, t.Elector, t.Neighbour, s.Route(mine.Export), s.Proof, c.Commitment.When(), s.Route(theirs.Export))})
	}
}

// Quoted is a route as the elector received it, with its producer's announcement.
type Quoted struct {
	Prefix netip.Prefix
	Route  route.Route
	Origin message.Excerpt
}

// CheckOrigin checks that a producer signed a route. Routes of a network that takes no
// part pass. The finding is cause for alarm, and proves nothing to others, who may hold
// another key for the producer. Give it a sign.Memo, as excerpts share signatures.
func (t *Terms) CheckOrigin(keys sign.Opener, r Quoted) (f Finding, unbacked bool) {
	producer := r.Route.Neighbour()
	if !t.TakesPart(producer) || !t.Scope.Contains(r.Prefix) {
		return f, false
	}
	q, err := r.Origin.Open(keys)
	switch {
	case len(r.Origin) == 0:
		err = errors.New("its signed announcement is missing")
	case err != nil:
	case q.From != producer || q.To != t.Elector || q.Point != t.Point || q.Prefix != r.Prefix:
		err = errors.New("the quoted message is about something else")
	case q.Shown&message.ShowTags == 0 && t.ReadsTags:
		err = errors.New("the quoted message hides its communities")
	case q.Route.Neighbour() != producer || !route.SamePath(q.Route, r.Route) || !t.SameTags(q.Route, r.Route):
		err = fmt.Errorf("it signed %s", t.Scheme.Route(q.Route))
	default:
		return f, false
	}
	return Finding{Kind: t.Scheme.Unbacked, Prefix: r.Prefix, Text: fmt.Sprintf("AS%d's route %s to %s is not backed by AS%d: %v.", t.Elector, r.Route, r.Prefix, producer, err)}, true
}
