package client

import (
	"crypto/subtle"
	"errors"
	"fmt"
	"net/netip"
	"slices"

	"github.com/routeproof/routeproof/internal/bgp/message"
	"github.com/routeproof/routeproof/internal/exchange/gmw"
	"github.com/routeproof/routeproof/internal/exchange/route"
	"github.com/routeproof/routeproof/internal/exchange/wire"
)

func (c *Client) receive(s *session, frames [2]wire.Frame) error {
	secrets := frames[0].Shares
	subtle.XORBytes(secrets, secrets, frames[1].Shares)
	switch frames[0].Kind {
	case wire.Events:
		return c.receiveEvents(s, frames[0].Public, secrets)
	case wire.Choices:
		return c.receiveChoices(s, secrets)
	case wire.Reselect:
		c.mu.Lock()
		defer c.mu.Unlock()
		for tag, g := range s.groups {
			if c.askable(g) {
				s.unasked.push(tag)
			}
		}
		return nil
	default:
		return fmt.Errorf("%w: a frame of kind %d", message.ErrMalformed, frames[0].Kind)
	}
}

func (c *Client) receiveEvents(s *session, public, keys []byte) error {
	events, announced, err := wire.ParseEvents(public, len(s.roster))
	if err != nil {
		return err
	} else if len(keys) != announced*gmw.KeySize {
		return errOutOfStep
	}
	routes, rejected := make([]opened, len(events)), uint64(0)
	for i, e := range events {
		if e.Kind != wire.Announced {
			continue
		}
		key := gmw.Key(keys)
		if keys = keys[len(key):]; key == (gmw.Key{}) || s.announcers[e.Slot] == nil {
			continue
		}
		if routes[i], err = s.open(e, key); err != nil {
			rejected++
			c.log.Debug("refused a route", "from", s.roster[e.Slot].Name, "reason", err.Error())
		}
	}

	c.mu.Lock()
	defer c.mu.Unlock()
	c.stats.Rejected += rejected
	for i, e := range events {
		switch from := s.announcers[e.Slot]; {
		case from == nil:
		case e.Kind == wire.Announced || e.Kind == wire.Withdrew:
			c.hear(s, e.Tag, e.Slot, e.Kind == wire.Announced, routes[i])
		case e.Kind == wire.Left:
			c.forget(s, e.Slot)
		case from.stale > 0:
			c.dropAll(from, isStale)
		}
	}
	return nil
}

func (s *session) open(e wire.Event, key gmw.Key) (opened, error) {
	from := &s.roster[e.Slot]
	p, plain, ok := wire.Open(key, from.Name, e)
	if !ok {
		return opened{}, errors.New("it was not sealed by this member, for the prefix that it told the servers")
	}
	r, err := route.Decode(plain)
	if err == nil {
		err = s.vet(from.ASN, p, r)
	}
	if err == nil && r.Crosses(s.self.ASN) {
		err = errors.New("its path holds our own AS")
	}
	if err != nil {
		return opened{}, fmt.Errorf("%s: %w", p, err)
	}
	return opened{p, r}, nil
}

// vet makes the checks that a plain route server would, and that ours cannot.
func (s *session) vet(asn uint32, p netip.Prefix, r *route.Route) error {
	switch hop := r.NextHop(); {
	case r.FirstAS() != asn:
		return fmt.Errorf("its path begins with AS%d, not AS%d", r.FirstAS(), asn)
	case hop.Is4() != p.Addr().Is4() || !slices.Contains(s.nextHops[asn], hop):
		return fmt.Errorf("its next hop %s is not among the addresses of AS%d at the exchange", hop, asn)
	case p.Addr().IsMulticast() || p.Addr().Is4In6():
		return errors.New("its prefix is not unicast")
	}
	return nil
}
