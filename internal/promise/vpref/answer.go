package vpref

import (
	"cmp"
	"errors"
	"fmt"

	"github.com/routeproof/routeproof/internal/promise/evidence"
	"github.com/routeproof/routeproof/internal/promise/message"
	"github.com/routeproof/routeproof/internal/promise/route"
	"github.com/routeproof/routeproof/internal/promise/sign"
	"github.com/routeproof/routeproof/internal/promise/wire"
)

// Latest has the last messages for a challenge's prefix (or a Reset) that were in
// force at the commitment's time, from the elector's log: the neighbour's and its
// own. They refute grounds that are stale or missing, and need show no communities.
type Latest struct{ Import, Export message.Excerpt }

// LatestOf takes them from the elector's end of the session.
func LatestOf(last message.Last) Latest {
	return Latest{last.Received.Excerpt(0), last.Sent.Excerpt(0)}
}

// Answer returns the elector's signed answer to a challenge. It fails rather than
// sign one that would fail the challenge, which from an honest elector can only
// mean that its log is incomplete.
func (r *Round) Answer(ch *Challenge, latest Latest, quote Quoter) (sign.Signed, error) {
	if ch.Commitment.Signed.Digest() != r.Signed.Digest() {
		return nil, errors.New("the challenge is about another commitment")
	}
	proof, err := r.Part(ch.Terms.Neighbour, ch.Prefix, quote)
	if err != nil {
		return nil, err
	}
	// A message is shown only where the challenger's is stale or missing.
	if ch.Import != nil && !supersedes(latest.Import, ch.Import) {
		latest.Import = nil
	}
	if ch.Export != nil && !supersedes(latest.Export, ch.Export) {
		latest.Export = nil
	}
	answer := SignAnswer(r.By.Key, ch, proof, latest)
	findings, err := ch.Judge(sign.Trusted{}, answer)
	for _, f := range findings {
		if f.Kind == ch.Terms.Scheme.FailedChallenge {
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
	return key.Sign(ch.Terms.Scheme.AnswerDomain, wire.AppendBlob(wire.AppendBlob(wire.AppendBlob(id[:], part), latest.Import), latest.Export))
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
	t, s := ch.Terms, ch.Terms.Scheme
	signer, body, err := keys.Open(s.AnswerDomain, answer)
	if err != nil {
		return nil, err
	}
	r := wire.NewReader(body)
	id, proof, latest := r.Hash(), r.Blob(MaxPart), Latest{r.Blob(message.MaxExcerpt), r.Blob(message.MaxExcerpt)}
	if err := r.End(); err != nil {
		return nil, err
	}
	if signer != t.Elector || id != ch.Signed.Digest() {
		return nil, errors.New("it is not the elector's answer to this challenge")
	}
	a := newAudit(t, ch.Commitment)
	p, err := a.open(keys, proof)
	switch {
	case err != nil:
		return nil, err
	case !p.Covers.Contains(ch.Prefix):
		return nil, fmt.Errorf("its %s does not cover %s", s.Proof, ch.Prefix)
	case !a.run(p, func(f Finding) { findings = append(findings, f) }):
		return findings, nil
	case p.down:
		return []Finding{{Kind: SessionDown, Text: fmt.Sprintf("AS%d answers that BGP with AS%d was down at %s.", t.Elector, t.Neighbour, ch.Commitment.When())}}, nil
	}
	claimed, _ := p.find(ch.Prefix)
	failed := func(deed string, proven route.Route) {
		findings = append(findings, Finding{s.FailedChallenge, ch.Prefix, fmt.Sprintf(
			"For %s, AS%d %s. Challenged on its commitment of %s, it showed no message to the contrary, but signed a %s that has %s.",
			ch.Prefix, t.Elector, deed, ch.Commitment.When(), s.Proof, s.Route(proven)),
			&evidence.File{Kind: string(s.FailedChallenge), Items: map[string][]byte{"challenge": ch.Signed, "answer": answer}}})
	}
	// Where the challenger has no message, there was no route.
	imported, exported := cmp.Or(ch.Import, &message.Quote{}).Route, cmp.Or(ch.Export, &message.Quote{}).Source(t.Elector)
	if latest.Import != nil {
		err = ch.replaces(keys, latest.Import, ch.Import, t.Neighbour, t.Elector)
	} else if !sameRoute(t.CoveredInput(ch.Prefix, imported), claimed.Input) {
		failed(s.Imported(t, ch.Prefix, ch.Import), claimed.Input)
	}
	if latest.Export != nil {
		err = errors.Join(err, ch.replaces(keys, latest.Export, ch.Export, t.Elector, t.Neighbour))
	} else if !sameRoute(t.Reduce(t.CoveredExport(ch.Prefix, exported)), claimed.Export) {
		failed(s.Exported(t, ch.Prefix, ch.Export), claimed.Export)
	}
	if findings != nil && !s.StrictAnswers {
		return findings, nil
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
