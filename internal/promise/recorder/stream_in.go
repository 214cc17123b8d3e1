package recorder

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/routeproof/routeproof/internal/promise/message"
	"github.com/routeproof/routeproof/internal/promise/recorder/link"
	"github.com/routeproof/routeproof/internal/promise/recorder/routelog"
	"github.com/routeproof/routeproof/internal/promise/sign"
	"github.com/routeproof/routeproof/internal/promise/vpref"
	"github.com/routeproof/routeproof/internal/promise/wire"
)

const (
	// keptLeads is how many beats the skew is judged by.
	keptLeads = 4
	// hurry is how many frames may wait before the pump is woken.
	hurry = routelog.MaxUnacked / 4
	// maxRoutes is the limit on one neighbour's signed routes.
	maxRoutes = 4_000_000
	// minSpacing keeps a neighbour from filling the log with commitments or heads.
	minSpacing = 100 * time.Millisecond
)

// receive takes a neighbour's stream, in place of any earlier one.
func (r *recorder) receive(ctx context.Context, p *peer, conn *link.Conn, point []byte) error {
	if string(point) != p.point {
		return fmt.Errorf("your point is %q and ours is %q; give both the same", link.Printable(point), p.point)
	}
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	l := r.openLine(ctx, conn)
	r.mu.Lock()
	if p.in != nil {
		p.in.conn.Close()
	}
	p.in, p.arrived, p.doubted = l, time.Time{}, time.Now()
	r.send(l, link.Hello, wire.AppendBlob(wire.AppendUint(nil, p.account.In.Seq), p.account.Head))
	r.mu.Unlock()
	nudge(r.kick)
	nudge(p.redial)

	var err error
	for err == nil {
		var f link.Frame
		if f, err = conn.Receive(link.MaxFrame, maxSilence); err == nil {
			if err = r.take(p, l, f); err != nil {
				conn.Refuse(err.Error())
			}
		}
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	if p.in == l {
		p.in, p.doubted = nil, time.Now()
	}
	return err
}

// take checks a frame without the lock, and then applies it.
func (r *recorder) take(p *peer, l *line, f link.Frame) error {
	apply, err := r.checkFrame(p, f)
	if err != nil {
		return err
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	if p.in != l || r.peers[p.ASN] != p {
		return errors.New("another stream has taken this one's place")
	}
	if len(r.outgoing) >= hurry {
		nudge(r.kick)
	}
	return apply()
}

func (r *recorder) checkFrame(p *peer, f link.Frame) (apply func() error, err error) {
	switch f.Kind {
	case link.Batch:
		b, err := message.Open(r.keys(), f.Body)
		return func() error { return r.takeBatch(p, b, f.Body) }, err
	case link.Beat:
		b, err := readBeat(f.Body)
		return func() error {
			p.heard, p.arrived = b, time.Now()
			p.leads = append(p.leads[max(0, len(p.leads)+1-keptLeads):], b.time.Sub(p.arrived))
			if b.blind != "" {
				p.doubted = p.arrived
			}
			return nil
		}, err
	case link.Terms:
		terms, err := r.openTerms(r.keys(), p, f.Body)
		return func() error { r.takeTerms(p, terms, f.Body); return nil }, err
	case link.Commitment:
		tagged, c, err := r.readCommitment(f.Body)
		return func() error { return r.takeCommitment(p, tagged, c) }, err
	case link.Head:
		at, _, err := routelog.OpenHead(r.keys(), p.ASN, f.Body)
		return func() error {
			if last, _, _ := routelog.OpenHead(sign.Trusted{}, p.ASN, p.account.Head); inTurn(at, last) { // without one, any time follows
				r.record(routelog.Head, p.ASN, f.Body)
			}
			return nil
		}, err
	default:
		return nil, fmt.Errorf("a frame of kind %d has no place in a stream", f.Kind)
	}
}

func inTurn(at, last time.Time) bool {
	return at.Sub(last) >= minSpacing && time.Until(at) <= message.MaxSkew
}

// takeBatch acknowledges a batch that it has logged, now or before.
func (r *recorder) takeBatch(p *peer, b *message.Batch, data []byte) error {
	in, now := &p.account.In, r.journal.Now(time.Now())
	err := (&message.Stream{From: p.ASN, To: r.own, Point: p.point, Seq: in.Seq}).Accept(b, now)
	id := b.ID()
	if i := slices.IndexFunc(in.Recent, func(seen routelog.Receipt) bool { return seen.ID == id }); errors.Is(err, message.ErrReplay) && i >= 0 {
		r.send(p.in, link.Ack, b.Acknowledge(r.key, in.Recent[i].Time))
		return nil
	} else if errors.Is(err, message.ErrFuture) {
		p.leads = []time.Duration{b.Time.Sub(now)} // its beats come after this batch
	}
	if err != nil {
		return err
	} else if in.Len() > maxRoutes && b.Messages[0].Kind != message.Reset {
		return fmt.Errorf("you have signed over the limit of %d routes", maxRoutes)
	}
	record := r.journal.Append(routelog.Received, p.ASN, data)
	r.book.ApplyBatch(record, b)
	r.send(p.in, link.Ack, b.Acknowledge(r.key, record.Time))
	r.totals.batchesReceived++
	for _, m := range b.Messages {
		if m.Kind == message.Reset {
			p.compareAll = true
		} else {
			r.inputChanged(p, m.Prefix)
		}
	}
	return nil
}

// openTerms leaves out the kinds that this build does not know.
func (r *recorder) openTerms(keys sign.Opener, p *peer, body []byte) (map[string]*vpref.Terms, error) {
	list, err := routelog.DecodeTagged(body)
	all := map[string]*vpref.Terms{}
	for _, t := range list {
		if kinds[t.Kind] == nil {
			continue
		}
		terms, err := kinds[t.Kind].OpenTerms(keys, t.Data)
		if err != nil {
			return nil, err
		} else if frame := terms.Frame; frame.Elector != p.ASN || frame.Point != p.point || terms.Neighbour != r.own {
			return nil, errors.New("its terms are for other networks, or another point")
		}
		all[t.Kind] = terms
	}
	return all, err
}

func (r *recorder) takeTerms(p *peer, terms map[string]*vpref.Terms, body []byte) {
	if len(p.account.Terms) == 0 || !bytes.Equal(p.account.Terms[0], body) {
		r.record(routelog.Terms, p.ASN, body)
		for kind, t := range terms {
			r.log.Warn("the neighbour has new terms; check that they are what was agreed", "neighbor", p.ASN, "kind", kind, "terms", t.Describe())
		}
		if len(terms) < len(p.audits) {
			r.log.Warn("the neighbour has withdrawn a promise", "neighbor", p.ASN)
		}
	}
	p.adopt(terms)
}

func (r *recorder) readCommitment(body []byte) (routelog.Tagged, vpref.Commitment, error) {
	in := wire.NewReader(body)
	tagged := routelog.ReadTagged(in)
	if err := in.End(); err != nil || kinds[tagged.Kind] == nil {
		return tagged, vpref.Commitment{}, err
	}
	c, err := openCommitment(r.keys(), tagged)
	return tagged, c, err
}

func (r *recorder) takeCommitment(p *peer, tagged routelog.Tagged, c vpref.Commitment) error {
	a, now := p.audits[tagged.Kind], time.Now()
	switch {
	case a == nil:
		return nil // it was made just before its promise was withdrawn
	case c.Elector != p.ASN || c.Point != p.point:
		return errors.New("its commitment is another network's, or for another point")
	case !inTurn(c.Time, a.latest()):
		return nil // skew has an alarm of its own
	}
	r.record(routelog.Commitment, p.ASN, tagged.Append(nil))
	a.remember(c)
	r.sample(p, a, c, now)
	return nil
}
