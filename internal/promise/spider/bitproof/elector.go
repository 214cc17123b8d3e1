package bitproof

import (
	"context"
	"fmt"
	"net/netip"

	"github.com/routeproof/routeproof/internal/promise/message"
	"github.com/routeproof/routeproof/internal/promise/mtt"
	"github.com/routeproof/routeproof/internal/promise/route"
	"github.com/routeproof/routeproof/internal/promise/sign"
	"github.com/routeproof/routeproof/internal/promise/spider/classes"
	"github.com/routeproof/routeproof/internal/promise/vpref"
	"github.com/routeproof/routeproof/internal/promise/wire"
)

func parse(name string, text []byte, key *sign.Key) (*vpref.Elector, error) {
	p, err := classes.Parse(name, text)
	if err != nil {
		return nil, err
	}
	return Seal(p, key)
}

// Seal binds a policy to its elector's key.
func Seal(p *classes.Policy, key *sign.Key) (*vpref.Elector, error) {
	sealed, err := p.Seal(key)
	if err != nil {
		return nil, err
	}
	return &vpref.Elector{Policy: policyOf(p.Frame, sealed.Digest, p.Producers, p.Classes), Key: key, Promises: promises{sealed}}, nil
}

func policyOf(f vpref.Frame, digest sign.Digest, producers []uint32, all classes.Classes) vpref.Policy {
	return vpref.Policy{Scheme: Scheme, Frame: f, Digest: digest, Producers: producers, ReadsTags: all.ReadTags(), Reduce: all.Reduce}
}

type promises struct{ *classes.Sealed }

func (c promises) Consumer(asn uint32) bool { return c.Promises[asn] != nil }

func (c promises) Received(asn uint32, r route.Route) route.Route {
	if !c.Consumer(asn) {
		return r.With("")
	}
	return c.Classes.Reduce(r)
}

func (c promises) Shows(uint32) message.Show { return message.ShowTagsIf(c.Classes.ReadTags()) }

func (c promises) TermsOf(asn uint32) (*vpref.Terms, error) { return termsOf(c.Terms(asn)) }

func (c promises) Label(ctx context.Context, state vpref.State, seed mtt.Seed, header []byte, o mtt.Options) (vpref.Tree, error) {
	rows, err := rowsOf(c.Policy, state, o.Workers)
	if err != nil {
		return nil, err
	}
	labelled, err := mtt.Build(ctx, rows, mtt.NewRandom(seed, header), o)
	return tree{labelled, c.Sealed}, err
}

type tree struct {
	*mtt.Tree
	policy *classes.Sealed
}

// Prefixes is how many the tree of one of this scheme's rounds holds.
func Prefixes(r *vpref.Round) int { return r.Tree.(tree).Len() }

func (t tree) Writer(neighbour uint32, _ vpref.Quoter) (vpref.PartWriter, error) {
	terms, err := t.policy.Terms(neighbour)
	if err != nil {
		return nil, err
	}
	return &partWriter{rules: rules{terms}, opener: t.Opener(), readsTags: terms.Classes.ReadTags()}, nil
}

type partWriter struct {
	rules     rules
	opener    *mtt.Opener
	readsTags bool

	prefixes []netip.Prefix
	due      []mtt.Set
	claims   []byte
}

func (w *partWriter) Full() bool { return len(w.prefixes) == partSize }

func (w *partWriter) Add(c vpref.Claim) error {
	if w.readsTags {
		c.Export = w.rules.Classes.Reduce(c.Export)
	} else {
		c.Export = c.Export.With("")
	}
	k, err := w.rules.classify(c)
	if err != nil {
		return fmt.Errorf("a proof cannot be made, as %w", err)
	}
	w.prefixes, w.due = append(w.prefixes, c.Prefix), append(w.due, w.rules.due(c, k))
	w.claims = wire.AppendBlob(wire.AppendBlob(wire.AppendPrefix(w.claims, c.Prefix), c.Input), c.Export)
	return nil
}

func (w *partWriter) Flush(out []byte) ([]byte, error) {
	out, err := w.opener.Append(append(wire.AppendUint(out, len(w.prefixes)), w.claims...), w.prefixes, w.due)
	w.prefixes, w.due, w.claims = w.prefixes[:0], w.due[:0], w.claims[:0]
	return out, err
}
