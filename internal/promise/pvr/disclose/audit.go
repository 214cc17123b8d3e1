package disclose

import (
	"fmt"
	"math/bits"
	"net/netip"
	"slices"

	"github.com/routeproof/routeproof/internal/promise/mtt"
	"github.com/routeproof/routeproof/internal/promise/pvr/graph"
	"github.com/routeproof/routeproof/internal/promise/route"
	"github.com/routeproof/routeproof/internal/promise/vpref"
	"github.com/routeproof/routeproof/internal/promise/wire"
)

type auditor struct {
	*layout
	terms *Terms
	root  mtt.Label
	batch mtt.Batch

	// claims are those of the last part, and strays lists the ones with a route that
	// cannot have come where it is.
	claims []claim
	strays []int
	// ones has, for each opening of bits, those that are 1.
	ones [][]mtt.Set
}

func (t *Terms) NewAuditor(root mtt.Label) vpref.Auditor {
	return &auditor{layout: newLayout(t.View), terms: t, root: root}
}

func (a *auditor) Limit() int { return a.limit }

func (a *auditor) Read(p *vpref.Part, n int, r *wire.Reader) error {
	a.claims, a.strays, p.Claims = slices.Grow(a.claims[:0], n)[:n], nil, make([]vpref.Claim, 0, n)
	a.reset()
	for i := range a.claims {
		c := &a.claims[i]
		if *c = a.terms.readClaim(r); r.Err() != nil {
			return r.Err()
		}
		if !p.Covers.Contains(c.prefix) || i > 0 && route.Compare(a.claims[i-1].prefix, c.prefix) >= 0 {
			return fmt.Errorf("%s is out of order, or outside the range that it covers", c.prefix)
		}
		if a.add(c); len(a.inference.Strays) > 0 {
			a.strays = append(a.strays, i)
		}
		p.Claims = append(p.Claims, vpref.Claim{Prefix: c.prefix, Input: c.Input, Export: c.Export})
		for at, value := range c.Values {
			if a.terms.needsOrigin(c, at) {
				p.Quoted = append(p.Quoted, vpref.Quoted{Prefix: c.prefix, Route: value, Origin: c.origins[at]})
			}
		}
	}
	var keys []netip.Prefix
	var roots []mtt.Ref
	var top mtt.Batch
	a.ones = make([][]mtt.Set, len(a.openings))
	for i := range a.openings {
		o := &a.openings[i]
		if len(o.prefixes) == 0 {
			continue
		}
		root := r.Hash()
		keys, roots = append(keys, vertexKey(a.terms.View.Vertices[o.vertex].ID)), append(roots, top.Add(root))
		var err error
		if o.width == 0 {
			err = o.verifyRoutes(r, root, &a.batch)
		} else {
			a.ones[i], err = a.batch.Verify(r, root, o.width, o.prefixes, o.bits)
		}
		if err != nil {
			return err
		}
	}
	if keys == nil {
		return nil
	}
	return leadsTo(r, a.root, &top, keys, roots)
}

func (a *auditor) Breaches(_ *vpref.Part, breach func(vpref.Kind, netip.Prefix, string)) {
	w := a.terms.View
	for _, i := range a.strays {
		c := &a.claims[i]
		a.inference.Run(&c.Claim)
		v := a.inference.Strays[0]
		breach(StrayRoute, c.prefix, fmt.Sprintf("%s, which cannot be the result of %s", a.deed(v, c), w.Expression(v)))
	}
	for at, o := range a.openings {
		for i, due := range o.due {
			denied, admitted := due.Ones&^a.ones[at][i][0], due.Zeros&a.ones[at][i][0]
			if denied|admitted == 0 {
				continue
			}
			c, op := &a.claims[o.claims[i]], w.Vertices[o.vertex].Describe()
			if a.inference.Run(&c.Claim); denied != 0 {
				breach(DeniedRoute, c.prefix, fmt.Sprintf("denies that its %s operator had %s to %s, though by its own disclosure to AS%d such a route reached it",
					op, aRoute(bits.TrailingZeros64(denied), o.width), c.prefix, w.Neighbour))
				continue
			}
			kind := ShorterRoute
			if a.inference.Values[due.Chosen] == route.Null {
				kind = Withheld
			}
			breach(kind, c.prefix, fmt.Sprintf("%s, though its %s operator had %s, and the graph is %s",
				a.deed(due.Chosen, c), op, aRoute(bits.TrailingZeros64(admitted), o.width), w.Expression(due.Chosen)))
		}
	}
}

func aRoute(bit, width int) string {
	if bit == width-1 {
		return "a route"
	}
	return "a route of at most " + hops(bit)
}

// deed words a variable's value, for the claim that the inference last ran on.
func (a *auditor) deed(v int, c *claim) string {
	if vertex := &a.terms.View.Vertices[v]; vertex.Kind == graph.Output {
		return fmt.Sprintf("gave AS%d %s to %s", vertex.Network, describe(a.inference.Values[v]), c.prefix)
	}
	return fmt.Sprintf("chose %s to %s at a step of its graph", describe(a.inference.Values[v]), c.prefix)
}
