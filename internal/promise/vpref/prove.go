package vpref

import (
	"context"
	"encoding/binary"
	"fmt"
	"io"
	"iter"
	"net/netip"

	"github.com/routeproof/routeproof/internal/promise/mtt"
	"github.com/routeproof/routeproof/internal/promise/route"
	"github.com/routeproof/routeproof/internal/promise/sign"
	"github.com/routeproof/routeproof/internal/promise/spider/classes"
	"github.com/routeproof/routeproof/internal/promise/wire"
)

// A proof is this line, then parts in order, each after its length in 4 bytes.
const proofMagic = "routeproof spider proof v1\n"

// claimsOf yields what the terms cover of a session, in order, and with a claim
// for each watched prefix. Exports keep all their communities.
func claimsOf(t *classes.Terms, s Session, watch route.Table, within route.Range) iter.Seq[claim] {
	return func(yield func(claim) bool) {
		if s.Down {
			return
		}
		tables := [...]route.Table{s.Inputs.Within(within), s.Exports.Within(within), watch.Within(within)}
		for {
			var c claim
			for _, table := range tables {
				if len(table) > 0 && route.Compare(table[0].Prefix, c.prefix) < 0 {
					c.prefix = table[0].Prefix
				}
			}
			if !c.prefix.IsValid() {
				return
			}
			var routes [len(tables)]route.Route
			watches := len(tables[2]) > 0 && tables[2][0].Prefix == c.prefix
			for i, table := range tables {
				if len(table) > 0 && table[0].Prefix == c.prefix {
					routes[i], tables[i] = table[0].Route, table[1:]
				}
			}
			c.input, c.export = coveredInput(t, c.prefix, routes[0]), coveredExport(t, c.prefix, routes[1])
			if (watches || c.input != route.Null || c.export != route.Null) && !yield(c) {
				return
			}
		}
	}
}

func coveredInput(t *classes.Terms, p netip.Prefix, r route.Route) route.Route {
	if r.IsInput(t.Neighbour, t.Elector) && t.Scope.Contains(p) {
		return r
	}
	return route.Null
}

func coveredExport(t *classes.Terms, p netip.Prefix, r route.Route) route.Route {
	if r != route.Null && t.Promised(p) {
		return r
	}
	return route.Null
}

// Prove writes a neighbour's proof for some prefixes, a part at a time. Its shape
// and size depend only on the neighbour's own session and terms.
func (r *Round) Prove(ctx context.Context, w io.Writer, neighbour uint32, within route.Range) error {
	head := []byte(proofMagic)
	return r.parts(neighbour, within, func(part sign.Signed) error {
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

func (r *Round) parts(neighbour uint32, within route.Range, emit func(sign.Signed) error) error {
	if route.Compare(within.From, within.To) >= 0 || within.From != within.From.Masked() || within.To != within.To.Masked() {
		return fmt.Errorf("there is nothing to prove from %s up to %s", within.From, within.To)
	}
	terms, err := r.policy.Terms(neighbour)
	if err != nil {
		return err
	}
	session, reduces := r.state[neighbour], terms.Classes.ReadTags()
	w := partWriter{Round: r, terms: terms, opener: r.tree.Opener(), down: session.Down, from: within.From, emit: emit}
	for c := range claimsOf(terms, session, watched(terms.Promise), within) {
		if len(w.prefixes) == partSize {
			if err := w.flush(c.prefix); err != nil {
				return err
			}
		}
		if reduces {
			c.export = terms.Classes.Reduce(c.export)
		} else {
			c.export = c.export.With("")
		}
		if err := w.add(c); err != nil {
			return err
		}
	}
	return w.flush(within.To)
}

// A partWriter gathers claims into parts.
type partWriter struct {
	*Round
	terms  *classes.Terms
	opener *mtt.Opener
	down   bool
	emit   func(sign.Signed) error

	from         netip.Prefix
	prefixes     []netip.Prefix
	due          []mtt.Set
	claims, body []byte
}

func (w *partWriter) add(c claim) error {
	k, err := c.classify(w.terms)
	if err != nil {
		return fmt.Errorf("a proof cannot be made, as %w", err)
	}
	w.prefixes, w.due = append(w.prefixes, c.prefix), append(w.due, c.due(w.terms, k))
	w.claims = wire.AppendBlob(wire.AppendBlob(wire.AppendPrefix(w.claims, c.prefix), c.input), c.export)
	return nil
}

// flush signs the part that ends before a prefix.
func (w *partWriter) flush(to netip.Prefix) (err error) {
	w.body = appendPartHeader(w.body[:0], w.Commitment, w.terms.Neighbour, route.Range{From: w.from, To: to}, w.down)
	w.body = append(wire.AppendUint(w.body, len(w.prefixes)), w.claims...)
	if w.body, err = w.opener.Append(w.body, w.prefixes, w.due); err != nil {
		return err
	}
	w.from, w.prefixes, w.due, w.claims = to, w.prefixes[:0], w.due[:0], w.claims[:0]
	return w.emit(w.key.Sign(partDomain, w.body))
}
