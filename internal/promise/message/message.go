// Package message holds what recorders tell each other about routes: signed
// batches of announcements and withdrawals, and their acknowledgments.
package message

import (
	"fmt"
	"net/netip"

	"github.com/routeproof/routeproof/internal/promise/route"
	"github.com/routeproof/routeproof/internal/promise/wire"
)

// A Kind is what a Message does.
type Kind uint8

// The kinds.
const (
	Announce Kind = iota
	Withdraw
	// Reset withdraws every route of the stream. It has no prefix.
	Reset
	// Reannounce says that a route still stood at its batch's time, which is a
	// commitment's. It changes nothing, and its batch has no sequence number.
	Reannounce
)

func (k Kind) hasRoute() bool { return k == Announce || k == Reannounce }

// A Message is one change to the routes that one network gives another.
type Message struct {
	Kind   Kind
	Prefix netip.Prefix
	// Route is as BGP carries it, with the sender first on the path.
	Route route.Route
	// Received are the communities that the route had when the sender got it, as far
	// as its classes read them (classes.Classes.Reduce). The recipient needs them
	// to find the route's class.
	Received route.Tags
	// Origin is the announcement by which the sender got the route, if it has one.
	// It carries its own signature, and the batch's does not cover it.
	Origin Excerpt
}

// Source is the route as its sender had it, or Null for a withdrawal.
func (m Message) Source(sender uint32) route.Route { return m.Route.Strip(sender).With(m.Received) }

func (m Message) validate() error {
	switch {
	case m.Kind > Reannounce || m.Prefix.IsValid() == (m.Kind == Reset) || m.Prefix != m.Prefix.Masked(),
		m.Kind.hasRoute() == (m.Route == route.Null),
		!m.Kind.hasRoute() && (m.Received != "" || len(m.Origin) > 0):
		return fmt.Errorf("the message for %s has fields that do not fit its kind", m.Prefix)
	case len(m.Route) > route.MaxSize || 2+len(m.Route.Path())+len(m.Received) > route.MaxSize || len(m.Origin) > MaxExcerpt:
		return fmt.Errorf("the message for %s is too large", m.Prefix)
	}
	return nil
}

// The flags beside a message's kind.
const (
	kindMask  = 3
	sameRoute = 4 // Route and Received are those of the message before
	hasOrigin = 8
)

func (m Message) append(out []byte, before Message) []byte {
	flags := byte(m.Kind)
	if m.Kind.hasRoute() && m.Route == before.Route && m.Received == before.Received {
		flags |= sameRoute
	}
	if len(m.Origin) > 0 {
		flags |= hasOrigin
	}
	out = wire.AppendPrefix(append(out, flags), m.Prefix)
	if m.Kind.hasRoute() && flags&sameRoute == 0 {
		out = wire.AppendBlob(wire.AppendBlob(out, m.Route), m.Received)
	}
	if flags&hasOrigin != 0 {
		out = wire.AppendBlob(out, m.Origin)
	}
	return out
}

func readMessage(r *wire.Reader, before Message) Message {
	flags := r.Int(kindMask | sameRoute | hasOrigin)
	m := Message{Kind: Kind(flags & kindMask), Prefix: r.OptionalPrefix()}
	if flags&sameRoute != 0 {
		m.Route, m.Received = before.Route, before.Received
	} else if m.Kind.hasRoute() {
		m.Route, m.Received = route.Read(r), route.ReadTags(r)
	}
	if flags&hasOrigin != 0 {
		m.Origin = r.Blob(MaxExcerpt)
	}
	if err := m.validate(); err != nil {
		r.Fail("%w", err)
	}
	return m
}
