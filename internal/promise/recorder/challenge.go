package recorder

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net/netip"
	"time"

	"github.com/routeproof/routeproof/internal/promise/message"
	"github.com/routeproof/routeproof/internal/promise/recorder/link"
	"github.com/routeproof/routeproof/internal/promise/recorder/routelog"
	"github.com/routeproof/routeproof/internal/promise/route"
	"github.com/routeproof/routeproof/internal/promise/sign"
	"github.com/routeproof/routeproof/internal/promise/vpref"
)

// serveRelay puts a neighbour's challenge to the elector, so that a refusal has a witness.
func (r *recorder) serveRelay(ctx context.Context, p *peer, conn *link.Conn, body []byte) error {
	_, ch, err := r.readChallenge(body)
	if err != nil {
		return err
	}
	elector := r.peer(ch.Commitment.Elector)
	if elector == nil || ch.Terms.Neighbour != p.ASN {
		return errors.New("the challenge is not yours, or not to a neighbour of ours")
	}
	answer, err := r.call(ctx, elector, link.Challenge, body)
	if err != nil {
		r.log.Warn("a neighbour did not answer the challenge of another", "neighbor", elector.ASN, "challenger", p.ASN, "commitment", ch.Commitment.Time, "error", err.Error())
		return fmt.Errorf("AS%d did not answer us either", elector.ASN)
	}
	return conn.Send(link.Frame{Kind: link.End, Body: answer})
}

func (v *verification) verifier(each func(vpref.Finding)) vpref.Verifier {
	checker := vpref.Checker{Keys: v.keys(), Terms: v.terms, Commitment: &v.Commitment, View: v.view(), Each: each}
	return vpref.Verifier{Checker: checker, Key: v.key, Link: v, Witnesses: v.Witnesses}
}

func (v *verification) Proof(ctx context.Context, within route.Range) (io.ReadCloser, error) {
	conn, err := v.request(ctx, v.job.peer, link.Prove, subject{v.kind, v.Commitment, within}.encode())
	return &link.Reader{Conn: conn}, err
}

func (v *verification) Answer(ctx context.Context, asked uint32, ch *vpref.Challenge) (sign.Signed, error) {
	kind, p := link.Relay, v.recorder.peer(asked)
	if p == nil {
		return nil, errors.New("it is not enrolled")
	} else if asked == v.Neighbour {
		kind = link.Challenge
	}
	return v.call(ctx, p, kind, routelog.Tagged{Kind: v.kind, Data: ch.Signed}.Append(nil))
}

func (v *verification) LastMessages(ctx context.Context, prefixes []netip.Prefix, until time.Time) (last map[netip.Prefix]*message.Last, err error) {
	err = v.replay(ctx, func() (err error) {
		last, err = v.past.LastMessages(v.Neighbour, prefixes, until)
		return err
	})
	return last, err
}
