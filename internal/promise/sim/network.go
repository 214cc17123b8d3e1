// Package sim plays an elector and its neighbours in one process, with the real
// messages, commitments and proofs. Its elector can cheat, for demos and tests.
package sim

import (
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"time"

	"github.com/routeproof/routeproof/internal/promise/message"
	"github.com/routeproof/routeproof/internal/promise/route"
	"github.com/routeproof/routeproof/internal/promise/sign"
	"github.com/routeproof/routeproof/internal/promise/spider/classes"
	"github.com/routeproof/routeproof/internal/promise/vpref"
)

// A Network is an elector, the policy's producers and consumers, and a clock.
type Network struct {
	Policy *classes.Sealed
	Keys   map[uint32]*sign.Key
	Ring   sign.Ring
	// Terms are as each neighbour opened them.
	Terms map[uint32]*classes.Terms
	Now   time.Time
	// In has the stream from each neighbour to the elector, and Out the reverse.
	In, Out map[uint32]*Stream
}

// A Record is one message, as both ends log it.
type Record struct {
	Batch *message.Batch
	Index int
	Ack   sign.Signed
}

// Message returns the message.
func (r Record) Message() message.Message { return r.Batch.Messages[r.Index] }

// A Stream is one direction of a session, and its log.
type Stream struct {
	message.Stream
	Log  []Record
	Last map[netip.Prefix]Record
}

// New gives every network a key, and each neighbour its terms.
func New(policy *classes.Policy, now time.Time) (s *Network, err error) {
	s = &Network{Keys: map[uint32]*sign.Key{}, Ring: sign.Ring{}, Terms: map[uint32]*classes.Terms{}, Now: now, In: map[uint32]*Stream{}, Out: map[uint32]*Stream{}}
	for _, asn := range append([]uint32{policy.Elector}, policy.Producers...) {
		s.Keys[asn] = sign.Generate(asn)
		s.Ring[asn] = sign.RingOf(s.Keys[asn])[asn]
	}
	if s.Policy, err = policy.Seal(s.Keys[policy.Elector]); err != nil {
		return nil, err
	}
	stream := func(from, to uint32) *Stream {
		return &Stream{Stream: message.Stream{From: from, To: to, Point: policy.Point}, Last: map[netip.Prefix]Record{}}
	}
	for _, asn := range policy.Producers {
		terms, err := s.Policy.Terms(asn)
		if err != nil {
			return nil, err
		}
		if s.Terms[asn], err = classes.OpenTerms(s.Ring, terms.Signed); err != nil {
			return nil, err
		}
		s.In[asn], s.Out[asn] = stream(asn, policy.Elector), stream(policy.Elector, asn)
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
			to.Last[m.Prefix] = Record{b, i, ack}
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
		m.Route, m.Received = e.Route.With("").Prepend(s.Policy.Elector), s.Policy.Classes.Reduce(e.Route).Tags()
		if in := s.In[e.Route.Neighbour()]; in != nil {
			if r, ok := in.Last[e.Prefix]; ok {
				m.Origin = vpref.Origin(s.Policy.Classes, r.Batch, r.Index)
			}
		}
		messages = append(messages, m)
	}
	return s.send(s.Out[consumer], messages)
}

func (st *Stream) table(of func(message.Message) route.Route) route.Table {
	routes := map[netip.Prefix]route.Route{}
	for p, r := range st.Last {
		routes[p] = of(r.Message())
	}
	return route.TableOf(routes)
}

// State returns the sessions as the signed messages have them.
func (s *Network) State() vpref.State {
	state := vpref.State{}
	for asn := range s.In {
		state[asn] = vpref.Session{
			Inputs:  s.In[asn].table(func(m message.Message) route.Route { return m.Route }),
			Exports: s.Out[asn].table(func(m message.Message) route.Route { return m.Source(s.Policy.Elector) }),
		}
	}
	return state
}

// Change returns a table with another route, or none, for one prefix.
func Change(t route.Table, p netip.Prefix, r route.Route) route.Table {
	t = slices.DeleteFunc(slices.Clone(t), func(e route.Entry) bool { return e.Prefix == p })
	if r != route.Null {
		t = append(t, route.Entry{Prefix: p, Route: r})
		slices.SortFunc(t, func(a, b route.Entry) int { return route.Compare(a.Prefix, b.Prefix) })
	}
	return t
}

// Grounds returns a neighbour's last messages for a prefix.
func (s *Network) Grounds(asn uint32, p netip.Prefix) (g vpref.Grounds) {
	if r, ok := s.In[asn].Last[p]; ok {
		g.Import, g.Ack = r.Batch.Excerpt(r.Index, message.ShowTags), r.Ack
	}
	if r, ok := s.Out[asn].Last[p]; ok {
		g.Export = r.Batch.Excerpt(r.Index, message.ShowReceived)
	}
	return g
}

// Latest returns the same from the elector's log.
func (s *Network) Latest(asn uint32, p netip.Prefix) (l vpref.Latest) {
	if r, ok := s.In[asn].Last[p]; ok {
		l.Import = r.Batch.Excerpt(r.Index, 0)
	}
	if r, ok := s.Out[asn].Last[p]; ok {
		l.Export = r.Batch.Excerpt(r.Index, 0)
	}
	return l
}
