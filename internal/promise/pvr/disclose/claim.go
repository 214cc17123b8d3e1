package disclose

import (
	"fmt"
	"net/netip"

	"github.com/routeproof/routeproof/internal/promise/message"
	"github.com/routeproof/routeproof/internal/promise/pvr/graph"
	"github.com/routeproof/routeproof/internal/promise/route"
	"github.com/routeproof/routeproof/internal/promise/wire"
)

// A claim is what the elector tells a neighbour about one prefix. Which bits it must
// open follows from that.
type claim struct {
	prefix netip.Prefix
	graph.Claim
	// origins go with Values.
	origins []message.Excerpt
}

func (t *Terms) CoveredExport(p netip.Prefix, r route.Route) route.Route {
	if r != route.Null && (t.View.Output >= 0 || t.View.Told >= 0) && t.Scope.Contains(p) {
		return t.View.Tags.Reduce(r)
	}
	return route.Null
}

// claim returns the neighbour's own part of a claim, and whether there is one to make.
func (t *Terms) claim(p netip.Prefix, input, export route.Route) (c claim, made bool) {
	c.prefix, c.Input, c.Export = p, t.CoveredInput(p, input), t.CoveredExport(p, export)
	// A network that announces a prefix itself may get no route to it, whatever was promised.
	c.Owed = c.Input == route.Null && c.Export == route.Null && t.watches(p)
	return c, c.Owed || c.Input != route.Null || c.Export != route.Null
}

// needsOrigin reports whether the i-th value must come with its producer's signature.
// An export comes with its own, and the neighbour knows what it sent.
func (t *Terms) needsOrigin(c *claim, i int) bool {
	r, kind := c.Values[i], t.View.Vertices[t.View.Values[i]].Kind
	return r != route.Null && kind != graph.Told && kind != graph.Output && r.Neighbour() != t.View.Neighbour &&
		t.View.Signs(r.Neighbour()) && !t.View.Tags.Same(r, c.Export)
}

func (t *Terms) appendClaim(out []byte, c *claim) []byte {
	out = wire.AppendBlob(wire.AppendBlob(wire.AppendPrefix(out, c.prefix), c.Input), c.Export)
	for i, r := range c.Values {
		if out = wire.AppendBlob(out, r); t.needsOrigin(c, i) {
			out = wire.AppendBlob(out, c.origins[i])
		}
	}
	return out
}

func (t *Terms) readClaim(r *wire.Reader) claim {
	prefix, input, export := r.Prefix(), route.Read(r), route.Read(r)
	c, made := t.claim(prefix, input, export)
	if !made || c.Input != input || c.Export != export {
		r.Fail("what it says of %s is outside the terms", prefix)
	}
	for i := range t.View.Values {
		if c.Values, c.origins = append(c.Values, route.Read(r)), append(c.origins, nil); t.needsOrigin(&c, i) {
			c.origins[i] = r.Blob(message.MaxExcerpt)
		}
	}
	return c
}

func (t *Terms) AppendAddressee(out []byte) []byte { return append(out, t.id[:]...) }

func (t *Terms) ReadAddressee(r *wire.Reader) error {
	if r.Hash() != t.id {
		return fmt.Errorf("it is not for AS%d under these terms", t.Neighbour)
	}
	return nil
}
