package elector

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"net/netip"
	"slices"

	"github.com/routeproof/routeproof/internal/promise/message"
	"github.com/routeproof/routeproof/internal/promise/recorder/link"
	"github.com/routeproof/routeproof/internal/promise/recorder/request"
	"github.com/routeproof/routeproof/internal/promise/recorder/routelog"
	"github.com/routeproof/routeproof/internal/promise/route"
	"github.com/routeproof/routeproof/internal/promise/wire"
)

// ServeReannounce is the elector's part of an extended verification. It passes on the producers'
// re-announcements of a consumer's routes, and ends with the producers that did not do their part.
func (p *Prover) ServeReannounce(ctx context.Context, in request.Incoming) error {
	round, s, err := p.roundFor(ctx, in)
	if err != nil {
		return err
	}
	session := round.snapshot.Sessions[in.From.ASN]
	if session == nil || !round.By.Consumer(in.From.ASN) {
		return errors.New("you are promised nothing")
	}
	wanted := map[uint32]map[netip.Prefix]routelog.Entry{}
	for _, asn := range round.By.Producers {
		wanted[asn] = map[netip.Prefix]routelog.Entry{}
	}
	for prefix, h := range session.Out.Within(s.Within) {
		if routes := wanted[h.Source.Neighbour()]; routes != nil {
			routes[prefix] = h
		}
	}
	out, excused := &request.Reannouncer{To: in, Key: p.Key, Time: s.Time}, []uint32{}
	// Every producer is asked, or being asked would tell it that a route of its was chosen.
	for _, asn := range slices.Sorted(maps.Keys(wanted)) {
		if err := p.passOn(ctx, round, s, asn, wanted[asn], out); err != nil && len(wanted[asn]) > 0 {
			p.Logger.Debug("no re-announcement", "neighbor", asn, "error", err.Error())
			excused = append(excused, asn)
		}
	}
	return out.End(wire.AppendList(nil, excused, wire.AppendUint))
}

// passOn deletes from wanted what a producer backs. An error excuses the rest.
func (p *Prover) passOn(ctx context.Context, round *rebuilt, s request.Subject, asn uint32, wanted map[netip.Prefix]routelog.Entry, out *request.Reannouncer) error {
	producer, consumer := request.Peer{ASN: asn, Point: s.Point}, out.To.From.ASN
	if slices.Contains(round.commit.Down, asn) || round.snapshot.Sessions[asn] == nil {
		return errors.New("its session was left out of the commitment")
	}
	backs := func(input route.Route, export routelog.Entry) bool {
		return route.SamePublicPath(input, export.Source) && round.By.Received(consumer, input).Tags() == round.By.Received(consumer, export.Source).Tags()
	}
	show := round.By.Shows(consumer)
	if _, err := request.Reannouncements(ctx, p.Network, p.Key.ASN, producer, link.Standing, s, func(b *message.Batch) {
		for i, m := range b.Messages {
			if h, ok := wanted[m.Prefix]; ok && backs(m.Route, h) {
				delete(wanted, m.Prefix)
				out.Add(message.Message{Prefix: m.Prefix, Route: h.Route, Received: h.Source.Tags(), Origin: b.Excerpt(i, show)})
			}
		}
	}); err != nil {
		return err
	}
	// A producer must not be able to frame us by disowning what it had signed.
	in := round.snapshot.Sessions[asn].In
	others := in.Others(s.Time.Add(-round.By.Window))
	for prefix, h := range wanted {
		if slices.ContainsFunc(append(others[prefix], in.Get(prefix)), func(signed routelog.Entry) bool { return backs(signed.Route, h) }) {
			p.Logger.Warn("the neighbour did not re-announce a route that it had signed and not withdrawn", "neighbor", asn, "prefix", prefix.String())
			return fmt.Errorf("it left out %s", prefix)
		}
	}
	return nil
}
