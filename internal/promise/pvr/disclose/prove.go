package disclose

import (
	"context"
	"encoding/binary"
	"fmt"
	"io"
	"net/netip"

	"github.com/routeproof/routeproof/internal/promise/message"
	"github.com/routeproof/routeproof/internal/promise/mtt"
	"github.com/routeproof/routeproof/internal/promise/pledge"
	"github.com/routeproof/routeproof/internal/promise/route"
	"github.com/routeproof/routeproof/internal/promise/sign"
	"github.com/routeproof/routeproof/internal/promise/wire"
)

const (
	// A disclosure is this line, then signed parts in order, each after its length in 4 bytes.
	magic      = "routeproof pvr disclosure v1\n"
	partDomain = "pvr disclosure v1"
	// fullClaims is the size of the claims at which a part ends early.
	fullClaims = 512 << 10
)

// Prove writes a neighbour's disclosure for some prefixes, a part at a time. quote
// may be nil if nobody reads a variable.
func (r *Round) Prove(ctx context.Context, w io.Writer, neighbour uint32, within route.Range, quote pledge.Quoter) error {
	head := []byte(magic)
	return r.Parts(neighbour, within, quote, func(part sign.Signed) error {
		if err := ctx.Err(); err != nil {
			return err
		}
		if _, err := w.Write(binary.BigEndian.AppendUint32(head, uint32(len(part)))); err != nil {
			return err
		}
		head = nil
		_, err := w.Write(part)
		return err
	})
}

// Parts is Prove without the framing.
func (r *Round) Parts(neighbour uint32, within route.Range, quote pledge.Quoter, emit func(sign.Signed) error) error {
	if route.Compare(within.From, within.To) >= 0 || within.From != within.From.Masked() || within.To != within.To.Masked() {
		return fmt.Errorf("there is nothing to disclose from %s up to %s", within.From, within.To)
	}
	terms, err := r.elector.Terms(neighbour)
	if err != nil {
		return err
	}
	session := r.state[neighbour]
	w := partWriter{
		Round: r, layout: newLayout(terms.View), terms: terms, origin: r.elector.members[neighbour].origin,
		quote: quote, emit: emit, down: session.Down, from: within.From, openers: map[int]*mtt.Opener{},
	}
	values, origins := make([]route.Route, len(terms.View.Values)), make([]message.Excerpt, len(terms.View.Values))
	for c := range terms.claims(session, within) {
		if w.count == w.limit || len(w.claims) >= fullClaims {
			if err := w.flush(c.prefix); err != nil {
				return err
			}
		}
		c.Values, c.origins = values, origins
		w.fill(&c)
		w.add(&c)
		w.claims = terms.appendClaim(w.claims, &c)
	}
	return w.flush(within.To)
}

// A partWriter gathers claims into parts.
type partWriter struct {
	*Round
	*layout
	terms   *Terms
	origin  []int
	quote   pledge.Quoter
	emit    func(sign.Signed) error
	down    bool
	openers map[int]*mtt.Opener

	from         netip.Prefix
	claims, body []byte
}

// fill adds the variables that the neighbour reads.
func (w *partWriter) fill(c *claim) {
	view := w.terms.View
	for i, v := range view.Values {
		column := w.columns[w.origin[v]]
		row, _ := column.trie.Index(c.prefix) // every claim's prefix has a row
		c.Values[i], c.origins[i] = view.Tags.Reduce(column.routes[row]), nil
		if w.quote != nil && w.terms.needsOrigin(c, i) {
			c.origins[i] = w.quote(c.Values[i].Neighbour(), c.prefix, view.Tags.Any())
		}
	}
}

// flush signs the part that ends before a prefix.
func (w *partWriter) flush(to netip.Prefix) (err error) {
	commitment := w.Signed.Digest()
	out := append(append(w.body[:0], commitment[:]...), w.terms.id[:]...)
	out = wire.AppendBool(wire.AppendPrefix(wire.AppendPrefix(out, w.from), to), w.down)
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
			return err
		}
	}
	if w.body, err = w.top.AppendPaths(out, keys); err != nil {
		return err
	}
	w.reset()
	w.from, w.claims = to, w.claims[:0]
	return w.emit(w.elector.key.Sign(partDomain, w.body))
}
