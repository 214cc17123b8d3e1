package disclose

import (
	"context"
	"fmt"
	"io"
	"net/netip"
	"slices"
	"time"

	"github.com/routeproof/routeproof/internal/ops/config"
	"github.com/routeproof/routeproof/internal/promise/mtt"
	"github.com/routeproof/routeproof/internal/promise/pledge"
	"github.com/routeproof/routeproof/internal/promise/pvr/graph"
	"github.com/routeproof/routeproof/internal/promise/pvr/policy"
	"github.com/routeproof/routeproof/internal/promise/route"
	"github.com/routeproof/routeproof/internal/promise/sign"
	"github.com/routeproof/routeproof/internal/promise/spider/classes"
	"github.com/routeproof/routeproof/internal/promise/vpref"
)

// Kind lets the recorder hold a graph promise. Commitments are SPIDeR's own.
var Kind pledge.Kind = kind{pledge.Classes}

type kind struct{ pledge.Kind }

// Parse refuses a policy with a promise that its consumer could not rely on.
func (kind) Parse(name string, text []byte, key *sign.Key) (pledge.Promises, error) {
	p, err := policy.Parse(name, text)
	if err != nil {
		return nil, err
	}
	e, err := Seal(p, key)
	if err != nil {
		return nil, config.Errorf("%s: %w", name, err)
	}
	for _, asn := range p.Neighbours {
		t, err := e.Terms(asn)
		if err != nil {
			return nil, config.Errorf("%s: %w", name, err)
		}
		if why := t.Shortfalls(); why != nil {
			return nil, config.Errorf("%s: AS%d cannot verify its promise: %s; run \"routeproof pvr check\" on the file", name, asn, why[0])
		}
	}
	tags := p.Plan.Tags(func(int) bool { return true })
	return promises{scheme{p.Frame, e.Digest, p.Neighbours, &tags}, e}, nil
}

func (kind) OpenTerms(keys sign.Opener, s sign.Signed) (pledge.Terms, error) {
	t, err := OpenTerms(keys, s)
	if err != nil {
		return nil, err
	}
	var producers []uint32
	for _, v := range t.View.Vertices {
		if v.Kind == graph.Input && !v.Unchecked {
			producers = append(producers, v.Network)
		}
	}
	slices.Sort(producers)
	return terms{scheme{t.Frame, t.Policy, producers, &t.View.Tags}, t}, nil
}

func (k kind) OpenChallenge(keys sign.Opener, s sign.Signed) (pledge.Challenge, error) {
	ch, err := OpenChallenge(keys, s)
	if err != nil {
		return pledge.Challenge{}, err
	}
	c, err := k.OpenCommitment(sign.Trusted{}, ch.Commitment.Signed)
	return pledge.Challenge{Commitment: c, Neighbour: ch.Terms.View.Neighbour, Prefix: ch.Prefix, Judge: ch.Judge}, err
}

type scheme struct {
	frame     classes.Frame
	digest    sign.Digest
	producers []uint32
	tags      *graph.Tags
}

func (s scheme) Frame() classes.Frame             { return s.frame }
func (s scheme) Policy() sign.Digest              { return s.digest }
func (s scheme) Producers() []uint32              { return s.producers }
func (s scheme) ReadsTags() bool                  { return s.tags.Any() }
func (s scheme) Reduce(r route.Route) route.Route { return s.tags.Reduce(r) }

type promises struct {
	scheme
	elector *Elector
}

// Consumer includes a neighbour whose routes from the elector bind a promise to another.
func (p promises) Consumer(asn uint32) bool {
	m := p.elector.members[asn]
	return m != nil && (m.view.Output >= 0 || m.view.Told >= 0)
}

func (p promises) Received(consumer uint32, r route.Route) route.Route {
	if m := p.elector.members[consumer]; m != nil {
		return m.view.Tags.Reduce(r)
	}
	return r.With("")
}

func (p promises) ShowsTags(consumer uint32) bool {
	m := p.elector.members[consumer]
	return m != nil && m.view.Tags.Any()
}

func (p promises) Terms(asn uint32) (sign.Signed, error) {
	t, err := p.elector.Terms(asn)
	if err != nil {
		return nil, err
	}
	return t.Signed, nil
}

func (p promises) Settle(prefix netip.Prefix, choices []pledge.Choice) error {
	return p.elector.Settle(prefix, choices)
}

func (p promises) Commit(ctx context.Context, state vpref.State, at time.Time, seed mtt.Seed) (pledge.Round, error) {
	r, err := p.elector.Commit(ctx, state, at, seed)
	if err != nil {
		return nil, err
	}
	return round{r}, nil
}

type round struct{ *Round }

func (r round) Commitment() sign.Signed { return r.Signed }

func (r round) Answer(challenge sign.Signed, latest vpref.Latest, quote pledge.Quoter) (sign.Signed, error) {
	ch, err := OpenChallenge(sign.Trusted{}, challenge)
	if err != nil {
		return nil, err
	}
	return r.Round.Answer(ch, latest, quote)
}

type terms struct {
	scheme
	terms *Terms
}

func (t terms) Neighbour() uint32 { return t.terms.View.Neighbour }
func (t terms) Promised(p netip.Prefix) bool {
	return t.terms.Promise != nil && t.terms.Scope.Contains(p)
}

func (t terms) Describe() []string {
	if p := t.terms.Promise; p != nil {
		return []string{p.Expression(p.Result())}
	}
	return []string{fmt.Sprintf("this network checks its own routes at %d of the graph's operators", len(ownDuties(t.terms.View)))}
}

func (t terms) Check(ctx context.Context, keys sign.Opener, commitment sign.Signed, view vpref.View, proof io.Reader, within route.Range, each func(vpref.Finding)) (*vpref.Report, error) {
	c, err := vpref.OpenCommitment(keys, commitment)
	if err != nil {
		return nil, err
	}
	return Checker{Keys: keys, Terms: t.terms, Commitment: c, Record: view, Each: each}.Check(ctx, proof, within)
}

func (t terms) Challenge(key *sign.Key, commitment sign.Signed, p netip.Prefix, g vpref.Grounds) (sign.Signed, error) {
	ch, err := NewChallenge(key, t.terms, commitment, p, g)
	if err != nil {
		return nil, err
	}
	return ch.Signed, nil
}
