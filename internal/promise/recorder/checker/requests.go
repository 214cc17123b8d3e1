package checker

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"net/netip"
	"slices"
	"time"

	"github.com/routeproof/routeproof/internal/ops/status"
	"github.com/routeproof/routeproof/internal/promise/message"
	"github.com/routeproof/routeproof/internal/promise/recorder/link"
	"github.com/routeproof/routeproof/internal/promise/recorder/request"
	"github.com/routeproof/routeproof/internal/promise/recorder/routelog"
	"github.com/routeproof/routeproof/internal/promise/route"
	"github.com/routeproof/routeproof/internal/promise/sign"
	"github.com/routeproof/routeproof/internal/promise/vpref"
)

// A Request asks a running recorder to verify a neighbour.
type Request struct {
	Neighbour uint32 `json:"neighbour"`
	// At picks the last commitment up to that time. The zero time picks the latest.
	At       time.Time    `json:"at,omitzero"`
	Prefix   netip.Prefix `json:"prefix,omitzero"`
	Extended bool         `json:"extended"`
}

// Verify verifies each kind of promise that a neighbour makes.
func (c *Checker) Verify(ctx context.Context, now time.Time, req Request) (outcomes []Outcome, err error) {
	n, retention := c.neighbour(req.Neighbour), c.o.Settings().Retention
	if n == nil {
		return nil, fmt.Errorf("AS%d is not enrolled with this recorder; \"routeproof spider status\" lists those that are", req.Neighbour)
	}
	within, at := route.All(), req.At
	if req.Prefix.IsValid() {
		within = route.Subtree(req.Prefix.Masked())
	}
	if latest := now.Add(time.Minute); at.IsZero() || at.After(latest) {
		at = latest
	} else if now.Sub(at) > retention {
		return nil, fmt.Errorf("%w: retention is %v", routelog.ErrNotRetained, retention)
	} else {
		at = at.Truncate(time.Second).Add(time.Second - time.Millisecond) // people give whole seconds
	}
	var missing error
	for _, kind := range slices.Sorted(maps.Keys(routelog.Schemes)) {
		if n.State().Terms[kind] == nil && req.At.IsZero() {
			continue
		}
		if commitment, err := c.commitmentAt(ctx, n, kind, at); err != nil {
			missing = err
		} else {
			s := request.Subject{Kind: kind, Commitment: commitment, Within: within}
			outcomes = append(outcomes, c.verify(ctx, job{elector: n, Subject: s, gossip: true, extended: req.Extended, asked: true}))
		}
	}
	switch {
	case outcomes != nil:
		return outcomes, nil
	case missing != nil:
		return nil, errors.New(missing.Error() + "; wait for one, or give another time")
	}
	return nil, fmt.Errorf("AS%d has sent no terms: it promises this network nothing, or its recorder has not connected", req.Neighbour)
}

// commitmentAt returns the neighbour's last commitment of a kind that is not after a time.
func (c *Checker) commitmentAt(ctx context.Context, n *neighbour, kind string, at time.Time) (found *vpref.Commitment, err error) {
	c.mu.Lock()
	if a := n.audits[kind]; a != nil {
		for _, recent := range a.recent {
			if !recent.Time.After(at) {
				found = recent
			}
		}
	}
	c.mu.Unlock()
	if found != nil {
		return found, nil
	}
	err = c.o.Log.Read(ctx, func(log routelog.Log) (err error) {
		found, err = log.LastCommitment(n.ASN, kind, at)
		return err
	})
	if err == nil && (found == nil || found.Time.Before(at.Add(-routelog.MaxLabelling))) {
		err = fmt.Errorf("no commitment came from AS%d in the hour before %s", n.ASN, status.Stamp(at))
	}
	return found, err
}

// ServeGossip answers with our commitment for the same moment, and has our own part of it
// verified: a hidden route shows only in its producer's proof.
func (c *Checker) ServeGossip(ctx context.Context, in request.Incoming) error {
	var elector *neighbour
	s, err := request.ReadSubject(c.o.Network.Keys(), in.Body)
	if err == nil {
		elector = c.neighbour(s.Elector)
	}
	if elector == nil || elector.Point != s.Point || s.Time.After(in.Arrived.Add(time.Minute)) {
		return errors.New("that commitment is not of a neighbour of ours")
	}
	var answer sign.Signed
	j := job{elector: elector, Subject: s}
	if mine, err := c.commitmentAt(ctx, elector, s.Kind, s.Time); err == nil && mine.Time.Equal(s.Time) {
		if answer = mine.Signed; answer.Digest() != s.Signed.Digest() {
			j.Commitment, j.rival = mine, s.Commitment
		}
	}
	c.mu.Lock()
	if a := elector.audits[s.Kind]; a != nil && (j.rival != nil && len(a.breaches) == 0 || a.prompted(in.Arrived, a.interval(), j.Subject)) {
		c.queue(j)
	}
	c.mu.Unlock()
	return in.End(answer)
}

// ServeRelay puts a neighbour's challenge to the elector, so that a refusal has a witness.
func (c *Checker) ServeRelay(ctx context.Context, in request.Incoming) error {
	ch, err := request.ReadChallenge(c.o.Network.Keys(), in.Body)
	if err != nil {
		return err
	}
	elector := ch.Commitment.Elector
	if c.neighbour(elector) == nil || ch.Terms.Neighbour != in.From.ASN {
		return errors.New("the challenge is not yours, or not to a neighbour of ours")
	}
	answer, err := request.Call(ctx, c.o.Network, elector, link.Challenge, in.Body)
	if err != nil {
		c.o.Logger.Warn("a neighbour did not answer the challenge of another", "neighbor", elector, "challenger", in.From.ASN, "commitment", ch.Commitment.Time, "error", err.Error())
		return fmt.Errorf("AS%d did not answer us either", elector)
	}
	return in.End(answer)
}

// ServeStanding is the producer's part of an extended verification (the paper's VI-F). It
// re-announces all that it offered in the window, and so does not learn what was chosen.
func (c *Checker) ServeStanding(ctx context.Context, in request.Incoming) error {
	elector := c.neighbour(in.From.ASN)
	s, err := request.ReadSubject(c.o.Network.Keys(), in.Body)
	if err != nil {
		return err
	} else if elector == nil || s.Elector != elector.ASN || s.Time.After(in.Arrived.Add(message.MaxSkew)) {
		return errors.New("the commitment is not yours, or is in the future")
	}
	v, err := recall(ctx, c.o.Log, elector.Peer, s, c.window(elector, s.Kind))
	if err != nil {
		return err
	}
	out := request.Reannouncer{To: in, Key: c.o.Key, Time: s.Time}
	for prefix, h := range v.out.Within(s.Within) {
		out.Add(message.Message{Prefix: prefix, Route: h.Route})
	}
	for prefix, others := range v.out.Others(v.from) {
		for _, h := range others {
			if h.Route != route.Null && s.Within.Contains(prefix) {
				out.Add(message.Message{Prefix: prefix, Route: h.Route})
			}
		}
	}
	return out.End(nil)
}
