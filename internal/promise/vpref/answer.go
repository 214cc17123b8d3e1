package vpref

import (
	"errors"
	"fmt"

	"github.com/routeproof/routeproof/internal/promise/evidence"
	"github.com/routeproof/routeproof/internal/promise/message"
	"github.com/routeproof/routeproof/internal/promise/route"
	"github.com/routeproof/routeproof/internal/promise/sign"
	"github.com/routeproof/routeproof/internal/promise/wire"
)

const answerDomain = "answer"

// Latest has the last messages for a challenge's prefix (or a Reset) that were in
// force at the commitment's time, from the elector's log: the neighbour's and its
// own. They refute grounds that are stale or missing, and need show no communities.
type Latest struct{ Import, Export message.Excerpt }

// Answer returns the elector's signed answer to a challenge. It fails rather than
// sign one that would be a FailedChallenge, which from an honest elector can only
// mean that its log is incomplete.
func (r *Round) Answer(ch *Challenge, latest Latest) (sign.Signed, error) {
	if ch.Commitment.Signed.Digest() != r.Signed.Digest() {
		return nil, errors.New("the challenge is about another commitment")
	}
	var proof sign.Signed
	if err := r.parts(ch.Terms.Neighbour, route.Only(ch.Prefix), func(p sign.Signed) error { proof = p; return nil }); err != nil {
		return nil, err
	}
	// A message is shown only where the challenger's is stale or missing.
	if ch.Import != nil && !supersedes(latest.Import, ch.Import) {
		latest.Import = nil
	}
	if ch.Export != nil && !supersedes(latest.Export, ch.Export) {
		latest.Export = nil
	}
	answer := SignAnswer(r.key, ch, proof, latest)
	findings, err := ch.Judge(sign.Trusted{}, answer)
	for _, f := range findings {
		if f.Kind == FailedChallenge {
			return nil, fmt.Errorf("the log has nothing to refute the challenge of AS%d for %s, so no answer is signed", ch.Terms.Neighbour, ch.Prefix)
		}
	}
	if err != nil {
		return nil, err
	}
	return answer, nil
}

func supersedes(e message.Excerpt, grounds *message.Quote) bool {
	q, err := e.Open(sign.Trusted{})
	return err == nil && grounds != nil && q.After(grounds)
}

// SignAnswer signs an answer with a given part of a proof, and checks nothing. An
// honest elector calls Round.Answer.
func SignAnswer(key *sign.Key, ch *Challenge, part sign.Signed, latest Latest) sign.Signed {
	id := ch.Signed.Digest()
	return key.Sign(answerDomain, wire.AppendBlob(wire.AppendBlob(wire.AppendBlob(id[:], part), latest.Import), latest.Export))
}

// Judge returns what an answer shows against the elector. The one finding without
// evidence is SessionDown. An error means that this is no answer, which like silence
// is cause for alarm, but proves nothing to others.
//
// No finding clears the elector for a third party. A challenger that gave its true
// last messages keeps its alarm: the elector has shown it one that never arrived.
func (ch *Challenge) Judge(keys sign.Opener, answer sign.Signed) ([]Finding, error) {
	findings, err := ch.judge(keys, answer)
	if err != nil {
		return nil, fmt.Errorf("the answer is refused: %w", err)
	}
	return findings, nil
}

func (ch *Challenge) judge(keys sign.Opener, answer sign.Signed) (findings []Finding, err error) {
	signer, body, err := keys.Open(answerDomain, answer)
	if err != nil {
		return nil, err
	}
	r, t := wire.NewReader(body), ch.Terms
	id, proof, latest := r.Hash(), r.Blob(MaxPart), Latest{r.Blob(message.MaxExcerpt), r.Blob(message.MaxExcerpt)}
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
	p, err := openPart(keys, t, ch.Commitment, proof)
	switch {
	case err != nil:
		return nil, err
	case !p.covers.Contains(ch.Prefix):
		return nil, fmt.Errorf("its proof does not cover %s", ch.Prefix)
	case !a.run(p, func(f Finding) { findings = append(findings, f) }):
		return findings, nil
	case p.down:
		return []Finding{{Kind: SessionDown, Text: fmt.Sprintf("AS%d answers that BGP with AS%d was down at %s.", t.Elector, t.Neighbour, stamp(ch.Commitment.Time))}}, nil
	}
	claimed, _ := p.find(ch.Prefix)
	failed := func(deed string, proven route.Route) {
		findings = append(findings, Finding{FailedChallenge, ch.Prefix, fmt.Sprintf(
			"For %s, AS%d %s. Challenged on its commitment of %s, it showed no message to the contrary, but signed a proof that has %s.",
			ch.Prefix, t.Elector, deed, stamp(ch.Commitment.Time), describe(proven)),
			&evidence.File{Kind: string(FailedChallenge), Items: map[string][]byte{"challenge": ch.Signed, "answer": answer}}})
	}
	switch q := ch.Import; {
	case latest.Import != nil:
		err = ch.replaces(keys, latest.Import, q, t.Neighbour, t.Elector)
	case q == nil && claimed.input != route.Null:
		failed(fmt.Sprintf("was sent no route by AS%d", t.Neighbour), claimed.input)
	case q != nil && !sameRoute(coveredInput(t, ch.Prefix, q.Route), claimed.input):
		failed(fmt.Sprintf("acknowledged that AS%d gave it %s at %s", t.Neighbour, describe(q.Route), stamp(q.Time)), claimed.input)
	}
	switch q := ch.Export; {
	case latest.Export != nil:
		err = errors.Join(err, ch.replaces(keys, latest.Export, q, t.Elector, t.Neighbour))
	case q == nil && claimed.export != route.Null:
		failed(fmt.Sprintf("sent AS%d no route", t.Neighbour), claimed.export)
	case q != nil && !sameRoute(t.Classes.Reduce(coveredExport(t, ch.Prefix, q.Source(t.Elector))), claimed.export):
		failed(fmt.Sprintf("signed that it gave AS%d %s at %s", t.Neighbour, describe(q.Source(t.Elector)), stamp(q.Time)), claimed.export)
	}
	return findings, err
}

// replaces checks that a message came after the grounds, if there are any, and before
// the commitment. One that does not check is never held against the elector, as the
// judge may lack a key.
func (ch *Challenge) replaces(keys sign.Opener, later message.Excerpt, grounds *message.Quote, from, to uint32) error {
	q, err := later.Open(keys)
	if err != nil {
		return err
	}
	if !ch.concerns(q, from, to) || grounds != nil && !q.After(grounds) || q.Time.After(ch.Commitment.Time.Add(message.MaxSkew)) {
		return errors.New("the message in it did not replace the challenger's before the commitment")
	}
	return nil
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
