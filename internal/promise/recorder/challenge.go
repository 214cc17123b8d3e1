package recorder

import (
	"context"
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"time"

	"github.com/routeproof/routeproof/internal/promise/message"
	"github.com/routeproof/routeproof/internal/promise/recorder/link"
	"github.com/routeproof/routeproof/internal/promise/recorder/routelog"
	"github.com/routeproof/routeproof/internal/promise/vpref"
)

// challengeMismatches is PROOFCHALLENGE, for the first few prefixes where the proof departs
// from our record. One that the elector refutes is no breach, but is not called kept.
func (v *verification) challengeMismatches(ctx context.Context) {
	mismatches := slices.DeleteFunc(slices.Clone(v.shown), func(f vpref.Finding) bool { return f.Kind != vpref.InputMismatch && f.Kind != vpref.ExportMismatch })
	var prefixes []netip.Prefix
	for _, f := range mismatches {
		prefixes = append(prefixes, f.Prefix)
	}
	var last map[netip.Prefix]*routelog.Last
	if len(mismatches) == 0 || v.replay(ctx, func() (err error) {
		last, err = v.past.LastMessages(v.Neighbour, prefixes, v.Time.Add(-v.terms.Frame().Window-time.Millisecond))
		return err
	}) != nil {
		return
	}
	for _, f := range mismatches {
		grounds := vpref.Grounds{Export: last[f.Prefix].Received.Excerpt(message.ShowReceived)}
		if sent := last[f.Prefix].Sent; f.Kind == vpref.InputMismatch {
			grounds = vpref.Grounds{Import: sent.Excerpt(message.ShowTags), Ack: sent.Ack}
		}
		// Grounds that are too recent, or lack their acknowledgment, oblige the elector to nothing.
		if signed, err := v.terms.Challenge(v.key, v.Signed, f.Prefix, grounds); err == nil {
			v.challenge(ctx, f.Prefix, routelog.Tagged{Kind: v.kind, Data: signed}.Append(nil))
		}
	}
}

// challenge asks the elector, and if it gives no answer, has the witnesses ask it.
func (v *verification) challenge(ctx context.Context, prefix netip.Prefix, body []byte) {
	_, ch, err := v.readChallenge(body)
	if err != nil {
		return
	}
	ask := func(p *peer, kind link.Kind) error {
		answer, err := v.call(ctx, p, kind, body)
		if err != nil {
			return err
		}
		findings, err := ch.Judge(v.keys(), answer)
		for _, f := range findings {
			v.note(f)
		}
		return err
	}
	refusal := ask(v.job.peer, link.Challenge)
	if refusal == nil {
		return
	}
	for _, asn := range v.Witnesses {
		if witness := v.recorder.peer(asn); witness != nil && ask(witness, link.Relay) == nil {
			return
		}
	}
	v.note(vpref.Finding{Kind: unanswered, Prefix: prefix, Text: fmt.Sprintf("AS%d did not answer a challenge for %s, directly or through %s: %v.",
		v.Neighbour, prefix, count(len(v.Witnesses), "witness", "witnesses"), refusal)})
}

// serveRelay puts a neighbour's challenge to the elector, so that a refusal has a witness.
func (r *recorder) serveRelay(ctx context.Context, p *peer, conn *link.Conn, body []byte) error {
	_, ch, err := r.readChallenge(body)
	if err != nil {
		return err
	}
	elector := r.peer(ch.Commitment.Elector)
	if elector == nil || ch.Neighbour != p.ASN {
		return errors.New("the challenge is not yours, or not to a neighbour of ours")
	}
	answer, err := r.call(ctx, elector, link.Challenge, body)
	if err != nil {
		r.log.Warn("a neighbour did not answer the challenge of another", "neighbor", elector.ASN, "challenger", p.ASN, "commitment", ch.Commitment.Time, "error", err.Error())
		return fmt.Errorf("AS%d did not answer us either", elector.ASN)
	}
	return conn.Send(link.Frame{Kind: link.End, Body: answer})
}
