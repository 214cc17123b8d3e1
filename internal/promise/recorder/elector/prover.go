package elector

import (
	"bufio"
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net/netip"
	"sync/atomic"
	"time"

	"github.com/routeproof/routeproof/internal/promise/message"
	"github.com/routeproof/routeproof/internal/promise/recorder/request"
	"github.com/routeproof/routeproof/internal/promise/recorder/routelog"
	"github.com/routeproof/routeproof/internal/promise/sign"
	"github.com/routeproof/routeproof/internal/promise/vpref"
)

// keepRound is how long a rebuilt round waits for the other neighbours to ask.
const keepRound = time.Minute

// A Log can be replayed, as *routelog.Live can.
type Log interface {
	Read(ctx context.Context, work func(routelog.Log) error) error
}

// A Prover is the paper's proof generator. It is safe for concurrent use.
type Prover struct {
	Key     *sign.Key
	Log     Log
	Network request.Network
	Logger  *slog.Logger
	// Limits returns how long commitments are proven, and the longest window of the promises.
	Limits func() (retention, window time.Duration)

	// last is the last round that was rebuilt.
	last atomic.Pointer[rebuilt]
}

// Expire frees the memory of a round that has waited long enough. One goroutine should call it often.
func (p *Prover) Expire(now time.Time) {
	if last := p.last.Load(); last != nil {
		if last.seen = cmp.Or(last.seen, now); now.Sub(last.seen) > keepRound {
			p.last.CompareAndSwap(last, nil)
		}
	}
}

func (p *Prover) kept(id sign.Digest) *rebuilt {
	if last := p.last.Load(); last != nil && last.Signed.Digest() == id {
		return last
	}
	return nil
}

// round returns one of our own commitments, ready to prove.
func (p *Prover) round(ctx context.Context, now time.Time, c *vpref.Commitment) (round *rebuilt, err error) {
	id := c.Signed.Digest()
	retention, window := p.Limits()
	if c.Elector != p.Key.ASN {
		return nil, errors.New("the commitment is another network's")
	} else if now.Sub(c.Time) > retention {
		return nil, fmt.Errorf("commitments are retained for %v", retention)
	} else if round = p.kept(id); round != nil {
		return round, nil
	}
	err = p.Log.Read(ctx, func(log routelog.Log) error {
		if round = p.kept(id); round != nil {
			return nil
		}
		p.last.Store(nil)
		if round, err = rebuild(ctx, log, p.Key, c.Time, window); err != nil {
			return err
		} else if round.Signed.Digest() != id {
			return errors.New("the log has another commitment for that time")
		}
		p.last.Store(round)
		return nil
	})
	return round, err
}

// roundFor rebuilds the subject of a request from a neighbour that took part in it.
func (p *Prover) roundFor(ctx context.Context, in request.Incoming) (*rebuilt, request.Subject, error) {
	s, err := request.ReadSubject(p.Network.Keys(), in.Body)
	if err != nil {
		return nil, s, err
	}
	round, err := p.round(ctx, in.Arrived, s.Commitment)
	if err == nil && !round.By.TakesPart(in.From.ASN) {
		err = errors.New("you have no part in that commitment")
	}
	return round, s, err
}

// ServeProof answers with the asker's own proof.
func (p *Prover) ServeProof(ctx context.Context, in request.Incoming) error {
	round, s, err := p.roundFor(ctx, in)
	if err != nil {
		return err
	}
	out := bufio.NewWriterSize(in, 1<<16)
	if err := round.Prove(ctx, out, in.From.ASN, s.Within, round.quoter()); err != nil {
		return err
	}
	return errors.Join(out.Flush(), in.End(nil))
}

// ServeChallenge answers with the proof, and with any later message that refutes the
// challenger's evidence of import or export (the paper's VI-C). Any neighbour may bring it.
func (p *Prover) ServeChallenge(ctx context.Context, in request.Incoming) error {
	ch, err := request.ReadChallenge(p.Network.Keys(), in.Body)
	if err != nil {
		return err
	}
	round, err := p.round(ctx, in.Arrived, ch.Commitment)
	if err != nil {
		return err
	} else if round.By.Scheme != ch.Terms.Scheme {
		return errors.New("the challenge is about another kind of promise")
	}
	var last map[netip.Prefix]*message.Last
	if err := p.Log.Read(ctx, func(log routelog.Log) (err error) {
		last, err = log.LastMessages(ch.Terms.Neighbour, []netip.Prefix{ch.Prefix}, ch.Commitment.Time)
		return err
	}); err != nil {
		return err
	}
	answer, err := round.Answer(ch, vpref.LatestOf(*last[ch.Prefix]), round.quoter())
	if err != nil {
		return err
	}
	return in.End(answer)
}
