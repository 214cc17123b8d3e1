// Package play runs an elector with a graph and its neighbours in one process, with
// the real messages, commitments and disclosures. Its elector can cheat, for demos
// and tests.
package play

import (
	"maps"
	"net/netip"
	"time"

	"github.com/routeproof/routeproof/internal/promise/message"
	"github.com/routeproof/routeproof/internal/promise/pvr/disclose"
	"github.com/routeproof/routeproof/internal/promise/pvr/policy"
	"github.com/routeproof/routeproof/internal/promise/route"
	"github.com/routeproof/routeproof/internal/promise/sign"
	"github.com/routeproof/routeproof/internal/promise/sim"
	"github.com/routeproof/routeproof/internal/promise/vpref"
)

// A Play is SPIDeR's stage with a graph for a policy.
type Play struct {
	*sim.Network
	Elector *disclose.Elector
	// Terms are as each neighbour opened them.
	Terms map[uint32]*disclose.Terms
	// Unchecked has the sessions of networks that take no part.
	Unchecked vpref.State
}

// New gives each neighbour its terms.
func New(p *policy.Policy, key func(asn uint32) *sign.Key, now time.Time) (s *Play, err error) {
	s = &Play{Network: sim.Bare(p.Frame, p.Neighbours, key, now), Terms: map[uint32]*disclose.Terms{}, Unchecked: vpref.State{}}
	if s.Elector, err = disclose.Seal(p, s.Keys[p.Elector]); err != nil {
		return nil, err
	}
	for _, asn := range p.Neighbours {
		terms, err := s.Elector.Terms(asn)
		if err != nil {
			return nil, err
		}
		if s.Terms[asn], err = disclose.OpenTerms(s.Ring, terms.Signed); err != nil {
			return nil, err
		}
	}
	return s, nil
}

// Export has the elector pass on routes, given as it received them, or withdraw
// them with Null. It strips their communities.
func (s *Play) Export(consumer uint32, entries ...route.Entry) error {
	var messages []message.Message
	tags := &s.Terms[consumer].View.Tags
	for _, e := range entries {
		m := message.Message{Kind: message.Withdraw, Prefix: e.Prefix}
		if e.Route != route.Null {
			m.Kind, m.Route, m.Received = message.Announce, e.Route.With("").Prepend(s.Policy.Elector), tags.Reduce(e.Route).Tags()
			m.Origin = s.Quote(e.Route.Neighbour(), e.Prefix, tags.Any())
		}
		messages = append(messages, m)
	}
	return s.Send(s.Out[consumer], messages...)
}

// Quote returns a producer's last announcement of a prefix, or nil.
func (s *Play) Quote(producer uint32, p netip.Prefix, showTags bool) message.Excerpt {
	if s.In[producer] == nil {
		return nil
	}
	r, ok := s.In[producer].Last[p]
	switch {
	case !ok || r.Message().Kind != message.Announce:
		return nil
	case showTags:
		return r.Batch.Excerpt(r.Index, message.ShowTags)
	}
	return r.Batch.Excerpt(r.Index, 0)
}

// State returns the sessions as the signed messages have them, and the unchecked ones.
func (s *Play) State() vpref.State {
	state := s.Network.State()
	maps.Copy(state, s.Unchecked)
	return state
}
