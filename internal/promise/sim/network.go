// Package sim runs an elector and its neighbours in one process, on the protocol code
// that the recorder runs. A Cheat stands between them, for demos and tests.
package sim

import (
	"errors"
	"fmt"
	"maps"
	"net/netip"
	"slices"
	"time"

	"github.com/routeproof/routeproof/internal/promise/message"
	"github.com/routeproof/routeproof/internal/promise/route"
	"github.com/routeproof/routeproof/internal/promise/sign"
	"github.com/routeproof/routeproof/internal/promise/vpref"
)

// A Network is an elector, the neighbours that take part in its policy, and a clock.
type Network struct {
	Elector *vpref.Elector
	Keys    map[uint32]*sign.Key
	Ring    sign.Ring
	// Terms are as each neighbour opened them.
	Terms map[uint32]*vpref.Terms
	Now   time.Time
	// In has the stream from each neighbour to the elector, and Out the reverse.
	In, Out map[uint32]*Stream
	// Unchecked has the sessions of networks that take no part.
	Unchecked vpref.State
}

// A Stream is one direction of a session, and its log.
type Stream struct {
	message.Stream
	Log  []message.Logged
	Last map[netip.Prefix]message.Logged
}

// New gives each neighbour a key and its terms.
func New(e *vpref.Elector, key func(asn uint32) *sign.Key, now time.Time) (*Network, error) {
	own := e.Key.ASN
	s := &Network{
		Elector: e, Keys: map[uint32]*sign.Key{own: e.Key}, Ring: sign.RingOf(e.Key), Terms: map[uint32]*vpref.Terms{}, Now: now,
		In: map[uint32]*Stream{}, Out: map[uint32]*Stream{}, Unchecked: vpref.State{},
	}
	stream := func(from, to uint32) *Stream {
		return &Stream{Stream: message.Stream{From: from, To: to, Point: e.Point}, Last: map[netip.Prefix]message.Logged{}}
	}
	for _, asn := range e.Producers {
		terms, err := e.TermsOf(asn)
		if err != nil {
			return nil, err
		}
		if s.Terms[asn], err = e.Scheme.OpenTerms(s.Ring, terms.Signed); err != nil {
			return nil, err
		}
		s.Keys[asn], s.In[asn], s.Out[asn] = key(asn), stream(asn, own), stream(own, asn)
		maps.Copy(s.Ring, sign.RingOf(s.Keys[asn]))
	}
	return s, nil
}

// send signs messages, and has the other end check and acknowledge them.
func (s *Network) send(to *Stream, messages []message.Message) error {
	for len(messages) > 0 {
		n := message.Fit(messages)
		s.Now = s.Now.Add(time.Millisecond)
		sealed, err := message.Seal(s.Keys[to.From], message.Header{To: to.To, Point: to.Point, Seq: to.Seq + 1, Time: s.Now}, messages[:n])
		if err != nil {
			return err
		}
		b, err := message.Open(s.Ring, sealed.Marshal())
		if err != nil {
			return err
		}
		if err := to.Accept(b, s.Now); err != nil {
			return err
		}
		ack := b.Acknowledge(s.Keys[to.To], s.Now)
		if a, err := message.OpenAck(s.Ring, ack); err != nil || a.Batch != sealed.ID() {
			return errors.Join(err, fmt.Errorf("AS%d did not acknowledge batch %d", to.To, b.Seq))
		}
		for i, m := range b.Messages {
			to.Last[m.Prefix] = message.Logged{Batch: b, Index: i, Ack: ack}
			to.Log = append(to.Log, to.Last[m.Prefix])
		}
		messages = messages[n:]
	}
	return nil
}

// news drops withdrawals of what was never announced.
func (st *Stream) news(entries []route.Entry) []route.Entry {
	return slices.DeleteFunc(slices.Clone(entries), func(e route.Entry) bool { return e.Route == route.Null && st.Last[e.Prefix].Batch == nil })
}

func change(e route.Entry) message.Message {
	if e.Route == route.Null {
		return message.Message{Kind: message.Withdraw, Prefix: e.Prefix}
	}
	return message.Message{Prefix: e.Prefix, Route: e.Route}
}

// Offer has a neighbour announce routes to the elector, or withdraw them with Null.
func (s *Network) Offer(producer uint32, entries ...route.Entry) error {
	var messages []message.Message
	for _, e := range s.In[producer].news(entries) {
		messages = append(messages, change(e))
	}
	return s.send(s.In[producer], messages)
}

// Export has the elector pass on routes, given as it received them, or withdraw
// them with Null. It strips their communities.
func (s *Network) Export(consumer uint32, entries ...route.Entry) error {
	var messages []message.Message
	for _, e := range s.Out[consumer].news(entries) {
		m := change(e)
		m.Route, m.Received = e.Route.With("").Prepend(s.Elector.Elector), s.Elector.Received(consumer, e.Route).Tags()
		m.Origin = s.Quote(e.Route.Neighbour(), e.Prefix, s.Elector.Shows(consumer))
		messages = append(messages, m)
	}
	return s.send(s.Out[consumer], messages)
}

// Quote returns a producer's last announcement of a prefix, or nil.
func (s *Network) Quote(producer uint32, p netip.Prefix, show message.Show) message.Excerpt {
	if in := s.In[producer]; in != nil && in.Last[p].Batch != nil && in.Last[p].Message().Kind == message.Announce {
		return in.Last[p].Excerpt(show)
	}
	return nil
}

func (st *Stream) table(of func(message.Message) route.Route) route.Table {
	routes := map[netip.Prefix]route.Route{}
	for p, r := range st.Last {
		routes[p] = of(r.Message())
	}
	return route.TableOf(routes)
}

// State returns the sessions as the signed messages have them, and the unchecked ones.
func (s *Network) State() vpref.State {
	state := maps.Clone(s.Unchecked)
	for asn := range s.In {
		state[asn] = vpref.Session{
			Inputs:  s.In[asn].table(func(m message.Message) route.Route { return m.Route }),
			Exports: s.Out[asn].table(func(m message.Message) route.Route { return m.Source(s.Elector.Elector) }),
		}
	}
	return state
}

// Latest returns the elector's last messages with a neighbour for a prefix.
func (s *Network) Latest(asn uint32, p netip.Prefix) vpref.Latest {
	return vpref.LatestOf(message.Last{Sent: s.Out[asn].Last[p], Received: s.In[asn].Last[p]})
}
