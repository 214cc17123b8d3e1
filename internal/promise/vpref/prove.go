package vpref

import (
	"context"
	"encoding/binary"
	"fmt"
	"io"
	"net/netip"

	"github.com/routeproof/routeproof/internal/promise/route"
	"github.com/routeproof/routeproof/internal/promise/sign"
	"github.com/routeproof/routeproof/internal/promise/wire"
)

// A PartWriter gathers one neighbour's claims into the bodies of parts.
type PartWriter interface {
	Add(Claim) error
	// Full reports whether the part has no room for another claim.
	Full() bool
	// Flush appends the claims so far and their openings, and begins the next part.
	Flush(out []byte) ([]byte, error)
}

// Prove writes a neighbour's proof for some prefixes, a part at a time. Its shape and
// size depend only on what the neighbour may know. For a session that was Down it says
// only that.
func (r *Round) Prove(ctx context.Context, w io.Writer, neighbour uint32, within route.Range, quote Quoter) error {
	head := []byte(r.By.Scheme.FirstLine)
	return r.parts(neighbour, within, quote, func(part sign.Signed) error {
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

// Part returns the proof of one prefix, without the framing.
func (r *Round) Part(neighbour uint32, p netip.Prefix, quote Quoter) (part sign.Signed, err error) {
	err = r.parts(neighbour, route.Only(p), quote, func(only sign.Signed) error { part = only; return nil })
	return part, err
}

func (r *Round) parts(neighbour uint32, within route.Range, quote Quoter, emit func(sign.Signed) error) error {
	if route.Compare(within.From, within.To) >= 0 || within.From != within.From.Masked() || within.To != within.To.Masked() {
		return fmt.Errorf("there is nothing to %s from %s up to %s", r.By.Scheme.Prove, within.From, within.To)
	}
	terms, err := r.By.TermsOf(neighbour)
	if err != nil {
		return err
	}
	w, err := r.Tree.Writer(neighbour, quote)
	if err != nil {
		return err
	}
	var body []byte
	id, session, from := r.Signed.Digest(), r.State[neighbour], within.From
	flush := func(to netip.Prefix) (err error) {
		body = terms.AppendAddressee(append(body[:0], id[:]...))
		if body, err = w.Flush(wire.AppendBool(wire.AppendPrefix(wire.AppendPrefix(body, from), to), session.Down)); err != nil {
			return err
		}
		from = to
		return emit(r.By.Key.Sign(terms.Scheme.PartDomain, body))
	}
	for c := range terms.claims(session, within) {
		if w.Full() {
			if err := flush(c.Prefix); err != nil {
				return err
			}
		}
		if err := w.Add(c); err != nil {
			return err
		}
	}
	return flush(within.To)
}
