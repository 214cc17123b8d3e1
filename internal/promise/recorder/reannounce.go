package recorder

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"net/netip"
	"slices"
	"time"

	"github.com/routeproof/routeproof/internal/promise/message"
	"github.com/routeproof/routeproof/internal/promise/recorder/link"
	"github.com/routeproof/routeproof/internal/promise/recorder/routelog"
	"github.com/routeproof/routeproof/internal/promise/route"
	"github.com/routeproof/routeproof/internal/promise/wire"
)

// A reannouncer signs RE-ANNOUNCE messages for a commitment's time, a batch at a time.
type reannouncer struct {
	*recorder
	conn    *link.Conn
	header  message.Header
	waiting []message.Message
	err     error
}

func (r *recorder) reannouncer(conn *link.Conn, p *peer, at time.Time) *reannouncer {
	return &reannouncer{recorder: r, conn: conn, header: message.Header{To: p.ASN, Point: p.point, Time: at}}
}

func (a *reannouncer) add(m message.Message) {
	m.Kind = message.Reannounce
	if a.waiting = append(a.waiting, m); len(a.waiting) >= message.MaxMessages {
		a.flush()
	}
}

func (a *reannouncer) flush() {
	for len(a.waiting) > 0 && a.err == nil {
		n := message.Fit(a.waiting)
		var b *message.Batch
		if b, a.err = message.Seal(a.key, a.header, a.waiting[:n]); a.err == nil {
			a.waiting, a.err = a.waiting[n:], a.conn.Send(link.Frame{Kind: link.Batch, Body: b.Marshal()})
		}
	}
	a.waiting = nil
}

func (a *reannouncer) end(body []byte) error {
	if a.flush(); a.err != nil {
		return a.err
	}
	return a.conn.Send(link.Frame{Kind: link.End, Body: body})
}

// readReannouncements asks a neighbour for them, and returns the body of its End frame.
func (r *recorder) readReannouncements(ctx context.Context, p *peer, kind link.Kind, s subject, each func(*message.Batch)) ([]byte, error) {
	conn, err := r.request(ctx, p, kind, s.encode())
	if err != nil {
		return nil, err
	}
	defer conn.Close()
	for {
		f, err := conn.Expect(link.Batch, link.End)
		if err != nil || f.Kind == link.End {
			return f.Body, err
		}
		b, err := message.Open(r.keys(), f.Body)
		if err != nil {
			return nil, err
		} else if b.From != p.ASN || b.To != r.own || b.Point != p.point || b.Seq != 0 || !b.Time.Equal(s.Time) {
			return nil, errors.New("it re-announced for another network or time")
		}
		each(b)
	}
}

// serveStanding is the producer's part of an extended verification (the paper's VI-F). It
// re-announces all that it offered in the window, and so does not learn what was chosen.
func (r *recorder) serveStanding(ctx context.Context, p *peer, conn *link.Conn, body []byte) error {
	s, err := r.readSubject(body)
	if err != nil {
		return err
	} else if s.Elector != p.ASN || s.Time.After(time.Now().Add(message.MaxSkew)) {
		return errors.New("the commitment is not yours, or is in the future")
	}
	v, err := r.recall(ctx, p, s)
	if err != nil {
		return err
	}
	out := r.reannouncer(conn, p, s.Time)
	for prefix, h := range v.out.Within(s.within) {
		out.add(message.Message{Prefix: prefix, Route: h.Route})
	}
	for prefix, others := range v.out.Others(v.from) {
		for _, h := range others {
			if h.Route != route.Null && s.within.Contains(prefix) {
				out.add(message.Message{Prefix: prefix, Route: h.Route})
			}
		}
	}
	return out.end(nil)
}

// serveReannounce is the elector's part. It passes on the producers' re-announcements of
// a consumer's routes, and ends with the producers that did not do their part.
func (r *recorder) serveReannounce(ctx context.Context, p *peer, conn *link.Conn, body []byte) error {
	round, s, err := r.roundFor(ctx, p, body)
	if err != nil {
		return err
	}
	account := round.snapshot.Sessions[p.ASN]
	if account == nil || !round.held.Consumer(p.ASN) {
		return errors.New("you are promised nothing")
	}
	wanted := map[uint32]map[netip.Prefix]routelog.Entry{}
	for _, asn := range round.held.Producers {
		wanted[asn] = map[netip.Prefix]routelog.Entry{}
	}
	for prefix, h := range account.Out.Within(s.within) {
		if routes := wanted[h.Source.Neighbour()]; routes != nil {
			routes[prefix] = h
		}
	}
	out, excused := r.reannouncer(conn, p, s.Time), []uint32{}
	// Every producer is asked, or being asked would tell it that a route of its was chosen.
	for _, asn := range slices.Sorted(maps.Keys(wanted)) {
		if err := r.passOn(ctx, round, s, asn, wanted[asn], out); err != nil && len(wanted[asn]) > 0 {
			r.log.Debug("no re-announcement", "neighbor", asn, "error", err.Error())
			excused = append(excused, asn)
		}
	}
	return out.end(wire.AppendList(nil, excused, wire.AppendUint))
}

// passOn deletes from wanted what a producer backs. An error excuses the rest.
func (r *recorder) passOn(ctx context.Context, round *rebuilt, s subject, asn uint32, wanted map[netip.Prefix]routelog.Entry, out *reannouncer) error {
	producer, consumer := r.peer(asn), out.header.To
	if producer == nil || slices.Contains(round.commit.Down, asn) || round.snapshot.Sessions[asn] == nil {
		return errors.New("its session was left out of the commitment")
	}
	backs := func(input route.Route, export routelog.Entry) bool {
		return samePath(input, export.Source) && round.held.Received(consumer, input).Tags() == round.held.Received(consumer, export.Source).Tags()
	}
	show := round.held.Shows(consumer)
	if _, err := r.readReannouncements(ctx, producer, link.Standing, s, func(b *message.Batch) {
		for i, m := range b.Messages {
			if h, ok := wanted[m.Prefix]; ok && backs(m.Route, h) {
				delete(wanted, m.Prefix)
				out.add(message.Message{Prefix: m.Prefix, Route: h.Route, Received: h.Source.Tags(), Origin: b.Excerpt(i, show)})
			}
		}
	}); err != nil {
		return err
	}
	// A producer must not be able to frame us by disowning what it had signed.
	in := round.snapshot.Sessions[asn].In
	others := in.Others(s.Time.Add(-round.held.Window))
	for prefix, h := range wanted {
		if slices.ContainsFunc(append(others[prefix], in.Get(prefix)), func(signed routelog.Entry) bool { return backs(signed.Route, h) }) {
			r.log.Warn("the neighbour did not re-announce a route that it had signed and not withdrawn", "neighbor", asn, "prefix", prefix.String())
			return fmt.Errorf("it left out %s", prefix)
		}
	}
	return nil
}
