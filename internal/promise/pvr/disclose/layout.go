package disclose

import (
	"net/netip"

	"github.com/routeproof/routeproof/internal/promise/mtt"
	"github.com/routeproof/routeproof/internal/promise/pvr/graph"
	"github.com/routeproof/routeproof/internal/promise/route"
	"github.com/routeproof/routeproof/internal/promise/wire"
)

// committed lists the vertices of a view whose columns the neighbour may be shown.
func committed(w *graph.View) (list []int) {
	for i := range w.Vertices {
		if w.Width(i) > 0 || w.Vertices[i].Shared {
			list = append(list, i)
		}
	}
	return list
}

// An opening is what a part shows of one column.
type opening struct {
	vertex, width int
	prefixes      []netip.Prefix
	// An operator's has the bits that are due, and a variable's the routes.
	due    []graph.Due
	bits   []mtt.Set
	claims []int
	routes []route.Route
}

// A layout works out the openings of a part from its claims. The elector and the
// neighbour do so alike, so the shape of a part says nothing that its claims do not.
type layout struct {
	inference *graph.Inference
	openings  []opening
	count     int
	// limit is the most claims in a part.
	limit int
}

func newLayout(w *graph.View) *layout {
	l := &layout{inference: w.NewInference()}
	for _, v := range committed(w) {
		l.openings = append(l.openings, opening{vertex: v, width: w.Width(v)})
	}
	// An opening of one prefix takes up to 10 kB, so this keeps a part below vpref.MaxPart.
	l.limit = min(graph.MaxVertices/max(len(l.openings), 1), 256)
	return l
}

func (l *layout) reset() {
	l.count = 0
	for i := range l.openings {
		o := &l.openings[i]
		o.prefixes, o.due, o.bits, o.claims, o.routes = o.prefixes[:0], o.due[:0], o.bits[:0], o.claims[:0], o.routes[:0]
	}
}

func (l *layout) add(c *claim) {
	l.inference.Run(&c.Claim)
	for i := range l.openings {
		if o := &l.openings[i]; o.width == 0 {
			o.prefixes, o.routes = append(o.prefixes, c.prefix), append(o.routes, l.inference.Values[o.vertex])
		} else if due := l.inference.Due[o.vertex]; due.Zeros|due.Ones != 0 {
			o.prefixes, o.claims = append(o.prefixes, c.prefix), append(o.claims, l.count)
			o.due, o.bits = append(o.due, due), append(o.bits, mtt.Set{due.Zeros | due.Ones})
		}
	}
	l.count++
}

// appendRoutes opens a variable's column.
func (c *column) appendRoutes(out []byte, prefixes []netip.Prefix) ([]byte, error) {
	for _, p := range prefixes {
		row, _ := c.trie.Index(p) // AppendPaths reports one that is missing
		out = append(out, make([]byte, saltSize)...)
		c.random.Salts(out[len(out)-saltSize:], uint64(row))
	}
	return c.trie.AppendPaths(out, prefixes)
}

// verifyRoutes reads what appendRoutes wrote.
func (o *opening) verifyRoutes(r *wire.Reader, root mtt.Label, batch *mtt.Batch) error {
	batch.Reset()
	nodes := make([]mtt.Ref, len(o.prefixes))
	for i, p := range o.prefixes {
		nodes[i] = batch.Add(routeLabel(p, r.Bytes(saltSize), o.routes[i]))
	}
	return leadsTo(r, root, batch, o.prefixes, nodes)
}

func leadsTo(r *wire.Reader, root mtt.Label, batch *mtt.Batch, keys []netip.Prefix, nodes []mtt.Ref) error {
	top := batch.Fold(r, keys, nodes)
	if batch.Run(); r.Err() == nil && batch.Label(top) != root {
		return mtt.ErrRoot
	}
	return r.Err()
}
