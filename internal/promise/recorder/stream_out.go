package recorder

import (
	"context"
	"crypto/x509"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/routeproof/routeproof/internal/ops/logonce"
	"github.com/routeproof/routeproof/internal/promise/message"
	"github.com/routeproof/routeproof/internal/promise/recorder/link"
	"github.com/routeproof/routeproof/internal/promise/recorder/routelog"
	"github.com/routeproof/routeproof/internal/promise/sign"
	"github.com/routeproof/routeproof/internal/promise/wire"
	"github.com/routeproof/routeproof/internal/sys/clock"
)

const (
	firstRedial, lastRedial = 250 * time.Millisecond, 5 * time.Second
	// maxSilence ends a stream that has carried no beat.
	maxSilence = 45 * time.Second
	forever    = 100 * 365 * day
)

// A line is the connection of one stream, with a queue so that the pump never waits for it.
type line struct {
	conn  *link.Conn
	queue chan []link.Frame
	// progress is when it opened or last brought an acknowledgment. The recorder's lock guards it.
	progress time.Time
}

// openLine writes to a connection until ctx ends.
func (r *recorder) openLine(ctx context.Context, conn *link.Conn) *line {
	l := &line{conn, make(chan []link.Frame, 1024), time.Now()}
	r.tasks.Go(func() {
		defer conn.Close()
		for {
			select {
			case <-ctx.Done():
				return
			case frames := <-l.queue:
				if conn.Send(frames...) != nil {
					return
				}
			}
		}
	})
	return l
}

func (l *line) post(frames []link.Frame) {
	select {
	case l.queue <- frames:
	default:
		l.conn.Close()
	}
}

func (r *recorder) dial(ctx context.Context, p *peer, traffic *link.Traffic) (*link.Conn, error) {
	return r.identity.Dial(ctx, p.Address, traffic, func(c *x509.Certificate) error {
		if asn, err := link.Signer(r.keys(), c); err != nil || asn != p.ASN {
			return fmt.Errorf("it does not hold the enrolled key of AS%d; correct the address, or enrol again", p.ASN)
		}
		return nil
	})
}

// keepStream carries our messages to a neighbour for as long as it is enrolled.
func (r *recorder) keepStream(p *peer) {
	problem := logonce.Problem{Log: r.log.With("neighbor", p.ASN), Resolved: "its recorder is connected"}
	for wait := firstRedial; ; wait = min(2*wait, lastRedial) {
		began := time.Now()
		err := r.stream(p, func() { problem.Report(nil) })
		r.mu.Lock()
		p.out, p.problem = nil, err
		p.doubted = time.Now()
		r.mu.Unlock()
		if time.Since(began) > lastRedial {
			wait = firstRedial
		}
		if p.ctx.Err() != nil {
			return
		}
		problem.Report(fmt.Errorf("no stream to its recorder: %w", err))
		// Its own connecting is a sign to try at once, but not to try without a pause.
		if !clock.Sleep(p.ctx, firstRedial) || !clock.Pause(p.ctx, wait-firstRedial, p.redial) {
			return
		}
	}
}

func (r *recorder) stream(p *peer, up func()) error {
	ctx, cancel := context.WithCancel(p.ctx)
	defer cancel()
	conn, err := r.dial(ctx, p, &r.streams)
	if err != nil {
		return err
	}
	defer conn.Close()
	if err := conn.Send(link.Frame{Kind: link.Stream, Body: []byte(p.point)}); err != nil {
		return err
	}
	f, err := conn.Receive(link.MaxGreeting, maxSilence)
	if err != nil {
		return err
	}
	hello := wire.NewReader(f.Body)
	accepted, head := hello.Uint(1<<62), hello.Blob(link.MaxGreeting)
	if hello.End() != nil || f.Kind != link.Hello {
		return errors.New("its greeting is malformed")
	}
	r.checkHead(p, head)
	if err := r.resume(p, r.openLine(ctx, conn), accepted); err != nil {
		return err
	}
	for up(); err == nil; {
		if f, err = conn.Receive(link.MaxGreeting, forever); err == nil {
			err = r.takeAck(p, f)
		}
	}
	return err
}

// resume sends what the neighbour has not acknowledged. If either side has lost its
// log, the stream begins anew, above every number that it can have had.
func (r *recorder) resume(p *peer, l *line, accepted uint64) error {
	r.mu.Lock()
	defer r.mu.Unlock()
	defer nudge(r.kick)
	out := &p.account.Out
	p.out, p.problem, p.sent = l, nil, beat{}
	r.sendTerms(p)
	if acked := out.Seq - uint64(len(out.Recent)); out.Seq > 0 && accepted >= acked && accepted <= out.Seq {
		for _, waiting := range out.Recent {
			r.send(l, link.Batch, waiting.Data)
			r.totals.retransmitted++
		}
		return nil
	}
	if accepted > 0 || out.Len() > 0 {
		r.log.Warn("one side has lost part of its log, so all routes are signed again", "neighbor", p.ASN, "sent", out.Seq, "accepted", accepted)
	}
	p.resign = true
	return r.signBatch(p, max(accepted+1, out.Seq+1, uint64(time.Now().UnixMilli())), []message.Message{{Kind: message.Reset}})
}

func (r *recorder) takeAck(p *peer, f link.Frame) error {
	ack, err := message.OpenAck(r.keys(), f.Body)
	if err != nil {
		return err
	} else if f.Kind != link.Ack || ack.From != p.ASN || ack.To != r.own {
		return errors.New("it sent something other than its acknowledgment")
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	// Each must be for the oldest batch, so that what is unacknowledged has no holes.
	waiting := p.account.Out.Recent
	switch i := slices.IndexFunc(waiting, func(sent routelog.Receipt) bool { return sent.ID == ack.Batch && sent.Seq == ack.Seq }); {
	case i > 0:
		return fmt.Errorf("it acknowledged batch %d before batch %d", ack.Seq, waiting[0].Seq)
	case i == 0:
		r.record(routelog.Acked, p.ASN, f.Body)
		if p.out.progress = time.Now(); len(p.unsigned) > signStep {
			nudge(r.kick)
		}
	}
	return nil
}

// checkHead looks in our log for the last head that a neighbour holds. That shows a
// log that was cut short or rewritten, even by somebody who had the key.
func (r *recorder) checkHead(p *peer, head sign.Signed) {
	at, chain, err := routelog.OpenHead(r.past.Keys, r.own, head)
	if err != nil || time.Since(at) > r.config().Retention.Duration || at.After(r.started) {
		return
	}
	holds, err := r.past.Holds(at, chain)
	if err == nil && !holds {
		err = fmt.Errorf("AS%d holds this recorder's signed head of its log at %s, and the log here does not match it", p.ASN, at.Format(time.RFC3339))
	}
	r.noteDamage(err)
}

func (r *recorder) noteDamage(err error) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.damage == nil {
		r.damage = err
	}
}
