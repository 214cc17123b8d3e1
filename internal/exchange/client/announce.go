package client

import (
	"crypto/rand"
	"crypto/subtle"
	"net/netip"
	"time"

	"golang.org/x/time/rate"

	"github.com/routeproof/routeproof/internal/exchange/circuit"
	"github.com/routeproof/routeproof/internal/exchange/gmw"
	"github.com/routeproof/routeproof/internal/exchange/route"
	"github.com/routeproof/routeproof/internal/exchange/wire"
)

// split returns two shares of a secret, each uniformly random by itself.
func split(secret []byte) [2][]byte {
	a, b := make([]byte, len(secret)), make([]byte, len(secret))
	rand.Read(a)
	subtle.XORBytes(b, a, secret)
	return [2][]byte{a, b}
}

// AddAnnouncement seals a route under a fresh key, and adds it to each server's
// Updates frame with that server's shares of the key and the audience.
func AddAnnouncement(frames *[2]wire.Frame, announcer string, p netip.Prefix, r []byte, audience circuit.Policy) {
	var key gmw.Key
	rand.Read(key[:])
	sealed, salt := wire.Seal(key, announcer, p, r), wire.SaltOf(key)
	for i, share := range split(append(key[:], audience...)) {
		wire.Update{Prefix: p, Sealed: sealed, Salt: salt, Share: circuit.Route{Key: gmw.Key(share), Policy: share[len(key):]}}.Add(&frames[i])
	}
}

// sendUpdates sends the router's table, then Complete, then each change.
func (c *Client) sendUpdates(s *session) {
	c.mu.Lock()
	initial := s.unsent.len()
	c.mu.Unlock()
	keepalive := time.NewTicker(wire.KeepaliveEvery)
	defer keepalive.Stop()
	complaints := rate.Sometimes{Interval: time.Hour}
	for complete := false; s.ctx.Err() == nil; {
		frames, n := c.nextUpdates(s, &complaints)
		if n > 0 {
			s.Send(frames)
		}
		if initial -= n; initial <= 0 && !complete {
			s.SendBoth(wire.Frame{Kind: wire.Complete})
			complete = true
		}
		if n == 0 {
			select {
			case <-s.unsent.filled:
			case <-s.ctx.Done():
			case <-keepalive.C:
				s.SendBoth(wire.Frame{Kind: wire.Keepalive})
			}
		}
	}
}

func (c *Client) nextUpdates(s *session, complaints *rate.Sometimes) (frames [2]wire.Frame, n int) {
	c.mu.Lock()
	policy, prefixes := c.settings.Policy, s.unsent.pop(wire.MaxUpdates)
	routes := make([]*route.Route, len(prefixes))
	for i, p := range prefixes {
		routes[i] = c.own[p]
	}
	c.mu.Unlock()

	frames[0].Kind, frames[1].Kind = wire.Updates, wire.Updates
	for i, p := range prefixes {
		if routes[i] == nil {
			wire.Update{Prefix: p}.Add(&frames[0])
			wire.Update{Prefix: p}.Add(&frames[1])
			continue
		}
		if err := s.vet(s.self.ASN, p, routes[i]); err != nil {
			complaints.Do(func() {
				c.log.Warn("the other members will refuse a route of ours; correct it on the router", "prefix", p, "reason", err.Error())
			})
		}
		audience, public := policy.Audience(p, routes[i], s.self.ASN, s.roster)
		AddAnnouncement(&frames, s.self.Name, p, public.Encode(), audience)
	}
	return frames, len(prefixes)
}
