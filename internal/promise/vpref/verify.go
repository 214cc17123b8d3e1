package vpref

import (
	"context"
	"fmt"
	"io"
	"net/netip"
	"slices"
	"time"

	"github.com/routeproof/routeproof/internal/promise/message"
	"github.com/routeproof/routeproof/internal/promise/plural"
	"github.com/routeproof/routeproof/internal/promise/route"
	"github.com/routeproof/routeproof/internal/promise/sign"
)

// A Link is how a neighbour reaches the elector, and its own log.
type Link interface {
	// Proof asks for the proof of some prefixes. Close says what cut it short, if anything did.
	Proof(ctx context.Context, within route.Range) (io.ReadCloser, error)
	// Answer puts a challenge to the elector, or to a witness that passes it on.
	Answer(ctx context.Context, asked uint32, ch *Challenge) (sign.Signed, error)
	// LastMessages returns the neighbour's for some prefixes, among those up to a time.
	LastMessages(ctx context.Context, prefixes []netip.Prefix, until time.Time) (map[netip.Prefix]*message.Last, error)
}

// A Verifier is a Checker that can talk to the elector. Its Each must be set.
type Verifier struct {
	Checker
	Key  *sign.Key
	Link Link
	// Witnesses hold the same commitment, and are asked if the elector is silent.
	Witnesses []uint32
}

// Verify checks the proof for some prefixes, and sends a PROOFCHALLENGE for the first few
// where it departs from the neighbour's record. What the answers show goes only to Each.
// A mismatch that the elector refutes is no breach, but its finding stands.
func (v Verifier) Verify(ctx context.Context, within route.Range) (*Report, error) {
	report, err := v.ReadProof(ctx, within)
	if err != nil || report.Down {
		return report, err
	}
	var prefixes []netip.Prefix
	mismatches := slices.DeleteFunc(slices.Clone(report.Findings), func(f Finding) bool { return !f.Kind.Mismatch() })
	for _, f := range mismatches {
		prefixes = append(prefixes, f.Prefix)
	}
	if prefixes == nil {
		return report, nil
	}
	// Without grounds, a mismatch stays an alarm.
	if last, err := v.Link.LastMessages(ctx, prefixes, v.Commitment.Time.Add(-v.Terms.Window-time.Millisecond)); err == nil {
		for _, f := range mismatches {
			v.challenge(ctx, f, *last[f.Prefix])
		}
	}
	return report, nil
}

// ReadProof is Verify without the challenges.
func (v Verifier) ReadProof(ctx context.Context, within route.Range) (*Report, error) {
	proof, err := v.Link.Proof(ctx, within)
	if err != nil {
		return &Report{}, fmt.Errorf("AS%d gave no proof: %w", v.Terms.Elector, err)
	}
	report, err := v.Check(ctx, proof, within)
	if cut := proof.Close(); cut != nil {
		err = fmt.Errorf("AS%d gave no whole proof: %w", v.Terms.Elector, cut)
	}
	return report, err
}

// challenge asks the elector, and if it gives no answer, has the witnesses ask it.
func (v Verifier) challenge(ctx context.Context, mismatch Finding, last message.Last) {
	grounds := Grounds{Export: last.Received.Excerpt(message.ShowReceived)}
	if mismatch.Kind == InputMismatch {
		grounds = Grounds{Import: last.Sent.Excerpt(message.ShowTags), Ack: last.Sent.Ack}
	}
	ch, err := NewChallenge(v.Key, v.Terms, v.Commitment, mismatch.Prefix, grounds)
	if err == nil {
		ch, err = v.Terms.Scheme.OpenChallenge(v.Keys, ch.Signed)
	}
	if err != nil {
		return // grounds that are too recent, or lack their acknowledgment, oblige the elector to nothing
	}
	ask := func(asn uint32) error {
		answer, err := v.Link.Answer(ctx, asn, ch)
		if err != nil {
			return err
		}
		findings, err := ch.Judge(v.Keys, answer)
		for _, f := range findings {
			v.Each(f)
		}
		return err
	}
	if refusal := ask(v.Terms.Elector); refusal != nil && !slices.ContainsFunc(v.Witnesses, func(asn uint32) bool { return ask(asn) == nil }) {
		v.Each(Finding{Kind: Unanswered, Prefix: ch.Prefix, Text: fmt.Sprintf("AS%d did not answer a challenge for %s, directly or through %s: %v.",
			v.Terms.Elector, ch.Prefix, plural.Count(len(v.Witnesses), "witness", "witnesses"), refusal)})
	}
}
