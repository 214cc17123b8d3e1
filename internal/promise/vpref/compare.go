package vpref

import (
	"fmt"
	"slices"

	"github.com/routeproof/routeproof/internal/promise/route"
)

// compare holds a part's claims against the neighbour's own record.
func (c *Checker) compare(p *part, found func(Finding)) {
	if p.down {
		if !c.View.Down && !c.View.MayBeDown {
			found(Finding{Kind: SessionDown, Text: fmt.Sprintf("AS%d proves nothing for %s: it says that BGP with AS%d was down, and by this side's record it was up.",
				c.Terms.Elector, stamp(c.Commitment.Time), c.Terms.Neighbour)})
		}
		return
	}
	theirs := p.claims
	for mine := range claimsOf(c.Terms, c.View.Session, nil, p.covers) {
		for ; len(theirs) > 0 && route.Compare(theirs[0].prefix, mine.prefix) < 0; theirs = theirs[1:] {
			c.compareClaims(theirs[0], claim{}, found)
		}
		if len(theirs) > 0 && theirs[0].prefix == mine.prefix {
			c.compareClaims(theirs[0], mine, found)
			theirs = theirs[1:]
		} else {
			c.compareClaims(claim{prefix: mine.prefix}, mine, found)
		}
	}
	for _, cl := range theirs {
		c.compareClaims(cl, claim{}, found)
	}
}

func (c *Checker) compareClaims(theirs, mine claim, found func(Finding)) {
	t, p := c.Terms, theirs.prefix
	isInput := func(r route.Route) bool { return sameRoute(coveredInput(t, p, r), theirs.input) }
	if theirs.input != mine.input && !isInput(mine.input) && !slices.ContainsFunc(c.View.OtherInputs[p], isInput) {
		found(Finding{Kind: InputMismatch, Prefix: p, Text: fmt.Sprintf("For %s, AS%d sent AS%d %s, but the proof for %s has %s.",
			p, t.Neighbour, t.Elector, describe(mine.input), stamp(c.Commitment.Time), describe(theirs.input))})
	}
	isExport := func(r route.Route) bool {
		r = coveredExport(t, p, r)
		return route.SamePath(r, theirs.export) && (c.View.PathsOnly || t.Classes.Reduce(r).Tags() == theirs.export.Tags())
	}
	if theirs.export != mine.export && !isExport(mine.export) && !slices.ContainsFunc(c.View.OtherExports[p], isExport) {
		found(Finding{Kind: ExportMismatch, Prefix: p, Text: fmt.Sprintf("For %s, AS%d gave AS%d %s, but its proof for %s has %s.",
			p, t.Elector, t.Neighbour, describe(mine.export), stamp(c.Commitment.Time), describe(theirs.export))})
	}
}

func sameRoute(a, b route.Route) bool { return route.SamePath(a, b) && a.Tags() == b.Tags() }

func describe(r route.Route) string {
	if r == route.Null {
		return "no route"
	}
	return "the route " + r.String()
}
