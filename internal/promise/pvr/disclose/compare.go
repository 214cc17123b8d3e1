package disclose

import (
	"errors"
	"fmt"
	"net/netip"
	"slices"

	"github.com/routeproof/routeproof/internal/promise/message"
	"github.com/routeproof/routeproof/internal/promise/route"
	"github.com/routeproof/routeproof/internal/promise/sign"
	"github.com/routeproof/routeproof/internal/promise/vpref"
)

// compare holds a part's claims against the neighbour's own record.
func (c *Checker) compare(p *part, found func(vpref.Finding)) {
	if p.down {
		if !c.Record.Down && !c.Record.MayBeDown {
			found(vpref.Finding{Kind: vpref.SessionDown, Text: fmt.Sprintf("AS%d discloses nothing for %s: it says that BGP with AS%d was down, and by this side's record it was up.",
				c.Terms.Elector, c.Commitment.When(), c.Terms.View.Neighbour)})
		}
		return
	}
	theirs := p.claims
	for mine := range c.Terms.claims(c.Record.Session, p.covers) {
		for ; len(theirs) > 0 && theirs[0].prefix != mine.prefix && route.Compare(theirs[0].prefix, mine.prefix) < 0; theirs = theirs[1:] {
			c.compareClaims(&theirs[0], &claim{}, found)
		}
		if len(theirs) > 0 && theirs[0].prefix == mine.prefix {
			c.compareClaims(&theirs[0], &mine, found)
			theirs = theirs[1:]
		} else {
			c.compareClaims(&claim{prefix: mine.prefix}, &mine, found)
		}
	}
	for i := range theirs {
		c.compareClaims(&theirs[i], &claim{}, found)
	}
}

func (c *Checker) compareClaims(theirs, mine *claim, found func(vpref.Finding)) {
	if theirs.Input == mine.Input && theirs.Export == mine.Export {
		return
	}
	t, p := c.Terms, theirs.prefix
	isInput := func(r route.Route) bool { return sameRoute(t.coveredInput(p, r), theirs.Input) }
	if !isInput(mine.Input) && !slices.ContainsFunc(c.Record.OtherInputs[p], isInput) {
		found(vpref.Finding{Kind: vpref.InputMismatch, Prefix: p, Text: fmt.Sprintf("For %s, AS%d sent AS%d %s, but the disclosure for %s has %s.",
			p, t.View.Neighbour, t.Elector, describe(mine.Input), c.Commitment.When(), describe(theirs.Input))})
	}
	isExport := func(r route.Route) bool {
		r = t.coveredExport(p, r)
		return route.SamePath(r, theirs.Export) && (c.Record.PathsOnly || r.Tags() == theirs.Export.Tags())
	}
	if !isExport(mine.Export) && !slices.ContainsFunc(c.Record.OtherExports[p], isExport) {
		found(vpref.Finding{Kind: vpref.ExportMismatch, Prefix: p, Text: fmt.Sprintf("For %s, AS%d gave AS%d %s, but its disclosure for %s has %s.",
			p, t.Elector, t.View.Neighbour, describe(mine.Export), c.Commitment.When(), describe(theirs.Export))})
	}
}

func sameRoute(a, b route.Route) bool { return route.SamePath(a, b) && a.Tags() == b.Tags() }

// checkOrigins makes sure that the routes which the neighbour reads are real.
func (c *Checker) checkOrigins(keys sign.Opener, p *part, found func(vpref.Finding)) {
	for at := range p.claims {
		cl := &p.claims[at]
		for i, r := range cl.Values {
			if c.Terms.needsOrigin(cl, i) {
				if err := c.Terms.CheckOrigin(keys, cl.prefix, r, cl.origins[i]); err != nil {
					found(vpref.Finding{Kind: Unbacked, Prefix: cl.prefix, Text: err.Error() + "."})
				}
			}
		}
	}
}

// CheckOrigin checks that a producer signed a route, given as the elector received it.
// Routes of a network that takes no part pass. An error is cause for alarm, and
// proves nothing to others, who may hold another key for the producer.
func (t *Terms) CheckOrigin(keys sign.Opener, p netip.Prefix, r route.Route, origin message.Excerpt) error {
	if r == route.Null || !t.View.Signs(r.Neighbour()) || !t.Scope.Contains(p) {
		return nil
	}
	q, err := origin.Open(keys)
	switch {
	case len(origin) == 0:
		err = errors.New("its signed announcement is missing")
	case err != nil:
	case q.From != r.Neighbour() || q.To != t.Elector || q.Point != t.Point || q.Prefix != p:
		err = errors.New("the quoted message is about something else")
	case q.Shown&message.ShowTags == 0 && t.View.Tags.Any():
		err = errors.New("the quoted message hides its communities")
	case !t.View.Tags.Same(q.Route, r):
		err = fmt.Errorf("it signed %s", describe(q.Route))
	}
	if err != nil {
		return fmt.Errorf("AS%d's route %s to %s is not backed by AS%d: %w", t.Elector, r, p, r.Neighbour(), err)
	}
	return nil
}
