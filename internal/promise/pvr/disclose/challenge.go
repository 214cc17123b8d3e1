package disclose

import (
	"cmp"
	"errors"
	"fmt"
	"net/netip"

	"github.com/routeproof/routeproof/internal/promise/evidence"
	"github.com/routeproof/routeproof/internal/promise/message"
	"github.com/routeproof/routeproof/internal/promise/pledge"
	"github.com/routeproof/routeproof/internal/promise/route"
	"github.com/routeproof/routeproof/internal/promise/sign"
	"github.com/routeproof/routeproof/internal/promise/vpref"
	"github.com/routeproof/routeproof/internal/promise/wire"
)

const (
	challengeDomain = "pvr challenge v1"
	answerDomain    = "pvr answer v1"
)

// A Challenge is a neighbour's signed demand for its disclosure of one prefix, on the
// same grounds as in SPIDeR. Whoever relays or judges it sees what the neighbour sees.
type Challenge struct {
	Terms      *Terms
	Commitment *vpref.Commitment
	Prefix     netip.Prefix
	Signed     sign.Signed
	grounds    *vpref.Footing
}

// NewChallenge signs a challenge. It fails on grounds that nobody would accept.
func NewChallenge(key *sign.Key, t *Terms, commitment sign.Signed, p netip.Prefix, g vpref.Grounds) (*Challenge, error) {
	body := wire.AppendPrefix(nil, p)
	for _, field := range [][]byte{t.Signed, commitment, g.Import, g.Ack, g.Export} {
		body = wire.AppendBlob(body, field)
	}
	return OpenChallenge(sign.Trusted{}, key.Sign(challengeDomain, body))
}

// OpenChallenge checks a challenge and its grounds.
func OpenChallenge(keys sign.Opener, s sign.Signed) (*Challenge, error) {
	ch, err := openChallenge(keys, s)
	if err != nil {
		return nil, fmt.Errorf("the challenge is refused: %w", err)
	}
	return ch, nil
}

func openChallenge(keys sign.Opener, s sign.Signed) (*Challenge, error) {
	signer, body, err := keys.Open(challengeDomain, s)
	if err != nil {
		return nil, err
	}
	r := wire.NewReader(body)
	prefix, terms, commitment := r.Prefix(), r.Blob(MaxTerms), r.Blob(vpref.MaxCommitment)
	g := vpref.Grounds{Import: r.Blob(message.MaxExcerpt), Ack: r.Blob(message.MaxExcerpt), Export: r.Blob(message.MaxExcerpt)}
	if err := r.End(); err != nil {
		return nil, err
	}
	a, err := openAudit(keys, terms, commitment)
	if err != nil {
		return nil, err
	}
	if signer != a.terms.View.Neighbour {
		return nil, fmt.Errorf("AS%d signed it, but the terms are AS%d's", signer, a.terms.View.Neighbour)
	}
	grounds, err := g.Open(keys, a.terms.Frame, signer, a.commitment, prefix)
	return &Challenge{a.terms, a.commitment, prefix, s, grounds}, err
}

// Answer returns the elector's signed answer. It fails rather than sign one that is a
// FailedChallenge, which from an honest elector can only mean that its log is incomplete.
func (r *Round) Answer(ch *Challenge, latest vpref.Latest, quote pledge.Quoter) (answer sign.Signed, err error) {
	if ch.Commitment.Signed.Digest() != r.Signed.Digest() {
		return nil, errors.New("the challenge is about another commitment")
	}
	if err := r.Parts(ch.Terms.View.Neighbour, route.Only(ch.Prefix), quote, func(part sign.Signed) error {
		answer = SignAnswer(r.elector.key, ch, part, ch.grounds.Newer(latest))
		return nil
	}); err != nil {
		return nil, err
	}
	findings, err := ch.Judge(sign.Trusted{}, answer)
	for _, f := range findings {
		if f.Kind == FailedChallenge {
			err = fmt.Errorf("the log has nothing to refute the challenge of AS%d for %s, so no answer is signed", ch.Terms.View.Neighbour, ch.Prefix)
		}
	}
	if err != nil {
		return nil, err
	}
	return answer, nil
}

// SignAnswer signs an answer with a given part, and checks nothing. An honest
// elector calls Round.Answer.
func SignAnswer(key *sign.Key, ch *Challenge, part sign.Signed, latest vpref.Latest) sign.Signed {
	id := ch.Signed.Digest()
	return key.Sign(answerDomain, wire.AppendBlob(wire.AppendBlob(wire.AppendBlob(id[:], part), latest.Import), latest.Export))
}

// Judge returns what an answer shows against the elector; no finding clears it. An
// error means that this is no answer, which proves nothing to others.
func (ch *Challenge) Judge(keys sign.Opener, answer sign.Signed) ([]vpref.Finding, error) {
	findings, err := ch.judge(keys, answer)
	if err != nil {
		return nil, fmt.Errorf("the answer is refused: %w", err)
	}
	return findings, nil
}

func (ch *Challenge) judge(keys sign.Opener, answer sign.Signed) (findings []vpref.Finding, err error) {
	signer, body, err := keys.Open(answerDomain, answer)
	if err != nil {
		return nil, err
	}
	r, t := wire.NewReader(body), ch.Terms
	id, signed := r.Hash(), r.Blob(vpref.MaxPart)
	latest := vpref.Latest{Import: r.Blob(message.MaxExcerpt), Export: r.Blob(message.MaxExcerpt)}
	if err := r.End(); err != nil {
		return nil, err
	}
	if signer != t.Elector || id != ch.Signed.Digest() {
		return nil, errors.New("it is not the elector's answer to this challenge")
	}
	a, err := newAudit(t, ch.Commitment)
	if err != nil {
		return nil, err
	}
	p, err := a.open(keys, signed)
	switch {
	case err != nil:
		return nil, err
	case !p.covers.Contains(ch.Prefix):
		return nil, fmt.Errorf("its disclosure does not cover %s", ch.Prefix)
	case !a.run(p, func(f vpref.Finding) { findings = append(findings, f) }):
		return findings, nil
	case p.down:
		return []vpref.Finding{{Kind: vpref.SessionDown, Text: fmt.Sprintf("AS%d answers that BGP with AS%d was down at %s.", t.Elector, t.View.Neighbour, ch.Commitment.When())}}, nil
	}
	claimed, _ := p.find(ch.Prefix)
	hold := func(deed string, given, disclosed route.Route) {
		if !sameRoute(given, disclosed) {
			findings = append(findings, vpref.Finding{Kind: FailedChallenge, Prefix: ch.Prefix, Text: fmt.Sprintf(
				"For %s, AS%d %s AS%d %s. Challenged on its commitment of %s, it showed no message to the contrary, but signed a disclosure that has %s.",
				ch.Prefix, t.Elector, deed, t.View.Neighbour, describe(given), ch.Commitment.When(), describe(disclosed)),
				Evidence: &evidence.File{Kind: string(FailedChallenge), Items: map[string][]byte{"challenge": ch.Signed, "answer": answer}}})
		}
	}
	// Where the challenger has no message, there was no route.
	imported, exported := cmp.Or(ch.grounds.Import, &message.Quote{}), cmp.Or(ch.grounds.Export, &message.Quote{})
	if latest.Import == nil {
		hold("had from", t.coveredInput(ch.Prefix, imported.Route), claimed.Input)
	}
	if latest.Export == nil {
		hold("gave", t.coveredExport(ch.Prefix, exported.Source(t.Elector)), claimed.Export)
	}
	if findings != nil {
		return findings, nil
	}
	return nil, ch.grounds.Replaced(keys, latest)
}

func verifyFailedChallenge(keys sign.Opener, items map[string][]byte) (evidence.Verdict, error) {
	ch, err := OpenChallenge(keys, items["challenge"])
	if err != nil {
		return evidence.Verdict{}, err
	}
	findings, err := ch.Judge(keys, items["answer"])
	if err != nil {
		return evidence.Verdict{}, err
	}
	for _, f := range findings {
		if f.Kind == FailedChallenge {
			return (&audit{terms: ch.Terms, commitment: ch.Commitment}).verdict(f), nil
		}
	}
	return evidence.Verdict{}, errors.New("its signed statements are genuine, but the answer meets the challenge")
}
