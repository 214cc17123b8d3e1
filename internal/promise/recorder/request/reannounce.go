package request

import (
	"context"
	"errors"
	"time"

	"github.com/routeproof/routeproof/internal/promise/message"
	"github.com/routeproof/routeproof/internal/promise/recorder/link"
	"github.com/routeproof/routeproof/internal/promise/sign"
)

// A Reannouncer answers with RE-ANNOUNCE messages, a batch at a time.
type Reannouncer struct {
	To  Incoming
	Key *sign.Key
	// Time is the commitment's.
	Time time.Time

	waiting []message.Message
	err     error
}

// Add queues a message. End tells of any failure.
func (a *Reannouncer) Add(m message.Message) {
	m.Kind = message.Reannounce
	if a.waiting = append(a.waiting, m); len(a.waiting) >= message.MaxMessages {
		a.flush()
	}
}

func (a *Reannouncer) flush() {
	for len(a.waiting) > 0 && a.err == nil {
		n := message.Fit(a.waiting)
		var b *message.Batch
		if b, a.err = message.Seal(a.Key, message.Header{To: a.To.From.ASN, Point: a.To.From.Point, Time: a.Time}, a.waiting[:n]); a.err == nil {
			a.waiting, a.err = a.waiting[n:], a.To.Send(link.Frame{Kind: link.Batch, Body: b.Marshal()})
		}
	}
	a.waiting = nil
}

// End sends what is queued, and then the End frame.
func (a *Reannouncer) End(body []byte) error {
	if a.flush(); a.err != nil {
		return a.err
	}
	return a.To.End(body)
}

// Reannouncements asks a neighbour for them, and returns the body of its End frame.
func Reannouncements(ctx context.Context, n Network, own uint32, p Peer, kind link.Kind, s Subject, each func(*message.Batch)) ([]byte, error) {
	reply, err := n.Ask(ctx, p.ASN, link.Frame{Kind: kind, Body: s.Encode()})
	if err != nil {
		return nil, err
	}
	defer reply.Close()
	for {
		f, err := reply.Expect(link.Batch, link.End)
		if err != nil || f.Kind == link.End {
			return f.Body, err
		}
		b, err := message.Open(n.Keys(), f.Body)
		if err != nil {
			return nil, err
		} else if b.From != p.ASN || b.To != own || b.Point != p.Point || b.Seq != 0 || !b.Time.Equal(s.Time) {
			return nil, errors.New("it re-announced for another network or time")
		}
		each(b)
	}
}
