package disclose

import (
	"net/netip"

	"github.com/routeproof/routeproof/internal/promise/message"
	"github.com/routeproof/routeproof/internal/promise/mtt"
	"github.com/routeproof/routeproof/internal/promise/route"
	"github.com/routeproof/routeproof/internal/promise/vpref"
	"github.com/routeproof/routeproof/internal/promise/wire"
)

// fullClaims is the size of the claims at which a part ends early.
const fullClaims = 512 << 10

type partWriter struct {
	*tree
	*layout
	terms   *Terms
	origin  []int
	quote   vpref.Quoter
	openers map[int]*mtt.Opener

	// next is working memory for Add.
	next   claim
	claims []byte
}

func (t *tree) Writer(neighbour uint32, quote vpref.Quoter) (vpref.PartWriter, error) {
	terms, err := t.elector.Terms(neighbour)
	if err != nil {
		return nil, err
	}
	w := &partWriter{tree: t, layout: newLayout(terms.View), terms: terms, origin: t.elector.Origin(neighbour), quote: quote, openers: map[int]*mtt.Opener{}}
	w.next.Values, w.next.origins = make([]route.Route, len(terms.View.Values)), make([]message.Excerpt, len(terms.View.Values))
	return w, nil
}

func (w *partWriter) Full() bool { return w.count == w.limit || len(w.claims) >= fullClaims }

// Add completes a claim with the variables that the neighbour reads.
func (w *partWriter) Add(own vpref.Claim) error {
	c, view := &w.next, w.terms.View
	c.prefix, c.Input, c.Export, c.Owed = own.Prefix, own.Input, own.Export, own.Input == route.Null && own.Export == route.Null
	for i, v := range view.Values {
		column := w.columns[w.origin[v]]
		row, _ := column.trie.Index(c.prefix) // every claim's prefix has a row
		c.Values[i], c.origins[i] = view.Tags.Reduce(column.routes[row]), nil
		if w.quote != nil && w.terms.needsOrigin(c, i) {
			c.origins[i] = w.quote(c.Values[i].Neighbour(), c.prefix, message.ShowTagsIf(w.terms.ReadsTags))
		}
	}
	w.add(c)
	w.claims = w.terms.appendClaim(w.claims, c)
	return nil
}

func (w *partWriter) Flush(out []byte) (_ []byte, err error) {
	out = append(wire.AppendUint(out, w.count), w.claims...)
	var keys []netip.Prefix
	for _, o := range w.openings {
		if len(o.prefixes) == 0 {
			continue
		}
		column := w.columns[w.origin[o.vertex]]
		root := column.trie.Root()
		keys, out = append(keys, vertexKey(w.terms.View.Vertices[o.vertex].ID)), append(out, root[:]...)
		if o.width == 0 {
			out, err = column.appendRoutes(out, o.prefixes)
		} else {
			if w.openers[o.vertex] == nil {
				w.openers[o.vertex] = column.bits.Opener()
			}
			out, err = w.openers[o.vertex].Append(out, o.prefixes, o.bits)
		}
		if err != nil {
			return nil, err
		}
	}
	w.reset()
	w.claims = w.claims[:0]
	return w.top.AppendPaths(out, keys)
}
