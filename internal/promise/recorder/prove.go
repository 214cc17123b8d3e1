package recorder

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"net/netip"
	"slices"

	"github.com/routeproof/routeproof/internal/promise/message"
	"github.com/routeproof/routeproof/internal/promise/recorder/link"
	"github.com/routeproof/routeproof/internal/promise/recorder/routelog"
	"github.com/routeproof/routeproof/internal/promise/route"
	"github.com/routeproof/routeproof/internal/promise/vpref"
	"github.com/routeproof/routeproof/internal/promise/wire"
)

// A subject is a commitment and some prefixes. It is the body of most requests.
type subject struct {
	kind string
	vpref.Commitment
	within route.Range
}

func (s subject) tagged() routelog.Tagged { return routelog.Tagged{Kind: s.kind, Data: s.Signed} }

func (s subject) encode() []byte {
	return wire.AppendPrefix(wire.AppendPrefix(s.tagged().Append(nil), s.within.From), s.within.To)
}

func (r *recorder) readSubject(body []byte) (s subject, err error) {
	in := wire.NewReader(body)
	tagged := routelog.ReadTagged(in)
	if s.kind, s.within = tagged.Kind, (route.Range{From: in.Prefix(), To: in.OptionalPrefix()}); in.End() != nil {
		return s, fmt.Errorf("the request is refused: %w", in.Err())
	} else if route.Compare(s.within.From, s.within.To) >= 0 {
		return s, errors.New("the request is for no prefix")
	}
	s.Commitment, err = openCommitment(r.keys(), tagged)
	return s, err
}

// roundFor rebuilds the subject of a request from a neighbour that took part in it.
func (r *recorder) roundFor(ctx context.Context, p *peer, body []byte) (*rebuilt, subject, error) {
	s, err := r.readSubject(body)
	if err != nil {
		return nil, s, err
	}
	round, err := r.round(ctx, s.Commitment)
	if err == nil && !slices.Contains(round.held.Producers, p.ASN) {
		err = errors.New("you have no part in that commitment")
	}
	return round, s, err
}

func (r *recorder) serveProof(ctx context.Context, p *peer, conn *link.Conn, body []byte) error {
	round, s, err := r.roundFor(ctx, p, body)
	if err != nil {
		return err
	}
	out := bufio.NewWriterSize(conn, 1<<16)
	if err := round.Prove(ctx, out, p.ASN, s.within, round.quoter(r.past)); err != nil {
		return err
	}
	return errors.Join(out.Flush(), conn.Send(link.Frame{Kind: link.End}))
}

func (r *recorder) readChallenge(body []byte) (routelog.Tagged, *vpref.Challenge, error) {
	in := wire.NewReader(body)
	tagged := routelog.ReadTagged(in)
	kind, err := kindOf(tagged.Kind)
	if err = errors.Join(in.End(), err); err != nil {
		return tagged, nil, err
	}
	ch, err := kind.OpenChallenge(r.keys(), tagged.Data)
	return tagged, ch, err
}

// serveChallenge answers with the proof, and with any later message that refutes the
// challenger's evidence of import or export (the paper's VI-C). Any neighbour may bring it.
func (r *recorder) serveChallenge(ctx context.Context, _ *peer, conn *link.Conn, body []byte) error {
	tagged, ch, err := r.readChallenge(body)
	if err != nil {
		return err
	}
	round, err := r.round(ctx, *ch.Commitment)
	if err != nil {
		return err
	} else if round.commit.Kind != tagged.Kind {
		return errors.New("the challenge is about another kind of promise")
	}
	var last map[netip.Prefix]*message.Last
	if err := r.replay(ctx, func() (err error) {
		last, err = r.past.LastMessages(ch.Terms.Neighbour, []netip.Prefix{ch.Prefix}, ch.Commitment.Time)
		return err
	}); err != nil {
		return err
	}
	answer, err := round.Answer(ch, vpref.LatestOf(*last[ch.Prefix]), round.quoter(r.past))
	if err != nil {
		return err
	}
	return conn.Send(link.Frame{Kind: link.End, Body: answer})
}
