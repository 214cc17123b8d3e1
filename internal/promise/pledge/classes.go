package pledge

import (
	"context"
	"io"
	"net/netip"
	"time"

	"github.com/routeproof/routeproof/internal/promise/evidence"
	"github.com/routeproof/routeproof/internal/promise/mtt"
	"github.com/routeproof/routeproof/internal/promise/route"
	"github.com/routeproof/routeproof/internal/promise/sign"
	"github.com/routeproof/routeproof/internal/promise/spider/classes"
	"github.com/routeproof/routeproof/internal/promise/vpref"
)

// Classes is SPIDeR's own kind: a partial order over classes of routes.
var Classes Kind = classKind{}

type classKind struct{}

func (classKind) Parse(name string, text []byte, key *sign.Key) (Promises, error) {
	policy, err := classes.Parse(name, text)
	if err != nil {
		return nil, err
	}
	sealed, err := policy.Seal(key)
	if err != nil {
		return nil, err
	}
	return classPromises{classScheme{policy.Frame, sealed.Digest, policy.Producers, policy.Classes}, vpref.Elector{Key: key, Policy: sealed}}, nil
}

func (classKind) OpenTerms(keys sign.Opener, s sign.Signed) (Terms, error) {
	t, err := classes.OpenTerms(keys, s)
	if err != nil {
		return nil, err
	}
	return classTerms{classScheme{t.Frame, t.Policy, t.Producers, t.Classes}, t}, nil
}

func commitmentOf(c *vpref.Commitment) Commitment {
	return Commitment{c.Elector, c.Point, c.Time, c.Policy, c.Signed}
}

func (classKind) OpenCommitment(keys sign.Opener, s sign.Signed) (Commitment, error) {
	c, err := vpref.OpenCommitment(keys, s)
	if err != nil {
		return Commitment{}, err
	}
	return commitmentOf(c), nil
}

func (classKind) Compare(mine, theirs sign.Signed) *evidence.File {
	a, errA := vpref.OpenCommitment(sign.Trusted{}, mine)
	b, errB := vpref.OpenCommitment(sign.Trusted{}, theirs)
	if errA == nil && errB == nil {
		return vpref.Compare(a, b)
	}
	return nil
}

func (classKind) OpenChallenge(keys sign.Opener, s sign.Signed) (Challenge, error) {
	ch, err := vpref.OpenChallenge(keys, s)
	if err != nil {
		return Challenge{}, err
	}
	return Challenge{commitmentOf(ch.Commitment), ch.Terms.Neighbour, ch.Prefix, ch.Judge}, nil
}

type classScheme struct {
	frame     classes.Frame
	digest    sign.Digest
	producers []uint32
	classes   classes.Classes
}

func (s classScheme) Frame() classes.Frame             { return s.frame }
func (s classScheme) Policy() sign.Digest              { return s.digest }
func (s classScheme) Producers() []uint32              { return s.producers }
func (s classScheme) ReadsTags() bool                  { return s.classes.ReadTags() }
func (s classScheme) Reduce(r route.Route) route.Route { return s.classes.Reduce(r) }

type classPromises struct {
	classScheme
	elector vpref.Elector
}

func (c classPromises) Consumer(asn uint32) bool { return c.elector.Policy.Promises[asn] != nil }

func (c classPromises) Received(asn uint32, r route.Route) route.Route {
	if !c.Consumer(asn) {
		return r.With("")
	}
	return c.Reduce(r)
}

func (c classPromises) ShowsTags(uint32) bool { return c.ReadsTags() }

func (c classPromises) Terms(asn uint32) (sign.Signed, error) {
	t, err := c.elector.Policy.Terms(asn)
	if err != nil {
		return nil, err
	}
	return t.Signed, nil
}

func (c classPromises) Commit(ctx context.Context, state vpref.State, at time.Time, seed mtt.Seed) (Round, error) {
	r, err := c.elector.Commit(ctx, state, at, seed)
	if err != nil {
		return nil, err
	}
	return classRound{r}, nil
}

type classRound struct{ *vpref.Round }

func (r classRound) Commitment() sign.Signed { return r.Signed }

func (r classRound) Prove(ctx context.Context, w io.Writer, neighbour uint32, within route.Range, _ Quoter) error {
	return r.Round.Prove(ctx, w, neighbour, within)
}

func (r classRound) Answer(challenge sign.Signed, latest vpref.Latest, _ Quoter) (sign.Signed, error) {
	ch, err := vpref.OpenChallenge(sign.Trusted{}, challenge)
	if err != nil {
		return nil, err
	}
	return r.Round.Answer(ch, latest)
}

type classTerms struct {
	classScheme
	terms *classes.Terms
}

func (t classTerms) Neighbour() uint32            { return t.terms.Neighbour }
func (t classTerms) Promised(p netip.Prefix) bool { return t.terms.Promised(p) }

func (t classTerms) Describe() []string {
	if t.terms.Promise == nil {
		return []string{"it counts this network's routes"}
	}
	return t.terms.Promise.Describe(t.classes)
}

func (t classTerms) Check(ctx context.Context, keys sign.Opener, commitment sign.Signed, view vpref.View, proof io.Reader, within route.Range, each func(vpref.Finding)) (*vpref.Report, error) {
	c, err := vpref.OpenCommitment(keys, commitment)
	if err != nil {
		return nil, err
	}
	return vpref.Checker{Keys: keys, Terms: t.terms, Commitment: c, View: view, Each: each}.Check(ctx, proof, within)
}

func (t classTerms) Challenge(key *sign.Key, commitment sign.Signed, p netip.Prefix, g vpref.Grounds) (sign.Signed, error) {
	c, err := vpref.OpenCommitment(sign.Trusted{}, commitment)
	if err != nil {
		return nil, err
	}
	ch, err := vpref.NewChallenge(key, t.terms, c, p, g)
	if err != nil {
		return nil, err
	}
	return ch.Signed, nil
}
