package disclose

import (
	"context"
	"net/netip"
	"time"

	"github.com/routeproof/routeproof/internal/promise/mtt"
	"github.com/routeproof/routeproof/internal/promise/pvr/graph"
	"github.com/routeproof/routeproof/internal/promise/pvr/policy"
	"github.com/routeproof/routeproof/internal/promise/route"
	"github.com/routeproof/routeproof/internal/promise/sign"
	"github.com/routeproof/routeproof/internal/promise/vpref"
	"github.com/routeproof/routeproof/internal/promise/wire"
)

// SealAlike gives the same IDs to the same indexes, whatever the policy.
func SealAlike(p *policy.Policy, key *sign.Key) (*Elector, error) { return seal(p, key, sign.Digest{}) }

// Value is what a round committed for a variable of the whole graph.
func Value(round *vpref.Round, v int, p netip.Prefix) route.Route {
	r := round.Tree.(*tree)
	row, _ := r.columns[v].trie.Index(p)
	return r.columns[v].routes[row]
}

// Forge is the best that a cheat can do with given values for the variables that are
// read: it sets only the bits that some neighbour would miss.
func (e *Elector) Forge(ctx context.Context, state vpref.State, at time.Time, prefixes []netip.Prefix, value func(v int, p netip.Prefix) route.Route) (*vpref.Round, error) {
	columns := e.newColumns(0)
	for _, p := range prefixes {
		values, bits := map[int]route.Route{}, map[int]uint64{}
		for _, c := range columns {
			if c.rows == nil {
				values[c.vertex] = value(c.vertex, p)
			}
		}
		for asn, m := range e.members {
			t, err := e.Terms(asn)
			if err != nil {
				return nil, err
			}
			if c, made := t.claim(p, state[asn].Inputs.Get(p), state[asn].Exports.Get(p)); made {
				for _, v := range t.View.Values {
					c.Values = append(c.Values, t.View.Tags.Reduce(values[m.origin[v]]))
				}
				n := t.View.NewInference()
				n.Run(&c.Claim)
				for v, due := range n.Due {
					bits[m.origin[v]] |= due.Ones
				}
			}
		}
		for _, c := range columns {
			if c.rows == nil {
				c.routes = append(c.routes, values[c.vertex])
			} else {
				c.rows.Add(p, mtt.Set{bits[c.vertex]})
			}
		}
	}
	cheat := e.Elector
	cheat.Promises = forged{e, columns, prefixes}
	return cheat.Commit(ctx, state, at, mtt.NewSeed())
}

// forged promises label given columns, whatever the routes are.
type forged struct {
	*Elector
	columns  []*column
	prefixes []netip.Prefix
}

func (f forged) Label(ctx context.Context, _ vpref.State, seed mtt.Seed, header []byte, o mtt.Options) (vpref.Tree, error) {
	return f.label(ctx, f.columns, f.prefixes, seed, header, o)
}

// HideEdges signs terms in which a producer's input leads nowhere, while the
// commitment stays the one in which consumers see its duties.
func (e *Elector) HideEdges(asn uint32) (sign.Signed, error) {
	m := e.members[asn]
	g := &graph.Graph{Vertices: append([]graph.Vertex{}, m.view.Vertices...)}
	g.Vertices[m.view.Input].Succs = nil
	body, err := e.facts.open(appendFrame(wire.AppendUint(nil, asn), e.Policy.Frame, m.view.Longest), append(factsOf(g), m.rootFact()))
	return e.Key.Sign(termsDomain, appendPromise(append(body, m.tree.seed[:]...), e.Policy, asn)), err
}
