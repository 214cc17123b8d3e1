package recorder

import (
	"context"
	"fmt"
	"time"

	"github.com/routeproof/routeproof/internal/ops/logonce"
	"github.com/routeproof/routeproof/internal/promise/recorder/link"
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
	*link.Conn
	queue chan []link.Frame
}

// openLine writes to a connection until ctx ends.
func (r *recorder) openLine(ctx context.Context, conn *link.Conn) *line {
	l := &line{conn, make(chan []link.Frame, 1024)}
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

func (l *line) Post(frames []link.Frame) {
	select {
	case l.queue <- frames:
	default:
		l.Close()
	}
}

// keepStream carries our messages to a neighbour for as long as it is enrolled.
func (r *recorder) keepStream(p *peer) {
	problem := logonce.Problem{Log: r.logger.With("neighbor", p.ASN), Resolved: "its recorder is connected"}
	for wait := firstRedial; ; wait = min(2*wait, lastRedial) {
		began := time.Now()
		err := r.stream(p, func() { problem.Report(nil) })
		r.exchange.Unreachable(time.Now(), p.Session, err)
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
	conn, err := r.network.dial(ctx, p, &r.network.streams, link.Frame{Kind: link.Stream, Body: []byte(p.Point)})
	if err != nil {
		return err
	}
	defer conn.Close()
	f, err := conn.Receive(link.MaxGreeting, maxSilence)
	if err != nil {
		return err
	} else if err := r.resume(p.Session, r.openLine(ctx, conn), f); err != nil {
		return err
	}
	for up(); err == nil; {
		if f, err = conn.Receive(link.MaxGreeting, forever); err == nil {
			err = r.exchange.TakeAck(time.Now(), p.Session, f)
		}
	}
	return err
}

// receive takes a neighbour's stream, in place of any earlier one.
func (r *recorder) receive(p *peer, conn *link.Conn, point []byte) (err error) {
	if string(point) != p.Point {
		return fmt.Errorf("your point is %q and ours is %q; give both the same", link.Printable(point), p.Point)
	}
	ctx, cancel := context.WithCancel(p.ctx)
	defer cancel()
	l := r.openLine(ctx, conn)
	r.exchange.Accept(time.Now(), p.Session, l)
	for clock.Wake(p.redial); err == nil; {
		var f link.Frame
		if f, err = conn.Receive(link.MaxFrame, maxSilence); err == nil {
			if err = r.take(p.Session, l, f); err != nil {
				conn.Refuse(err.Error())
			}
		}
	}
	r.exchange.Ended(time.Now(), p.Session, l)
	return err
}
