package sim

import (
	"net/netip"
	"time"

	"github.com/routeproof/routeproof/internal/promise/message"
	"github.com/routeproof/routeproof/internal/promise/sign"
	"github.com/routeproof/routeproof/internal/promise/spider/classes"
)

// Bare is a stage for another kind of promise. It has keys and streams, but no
// classes and no terms.
func Bare(f classes.Frame, neighbours []uint32, key func(asn uint32) *sign.Key, now time.Time) *Network {
	s := &Network{
		Policy: &classes.Sealed{Policy: &classes.Policy{Frame: f, Producers: neighbours}}, Now: now,
		Keys: map[uint32]*sign.Key{f.Elector: key(f.Elector)}, In: map[uint32]*Stream{}, Out: map[uint32]*Stream{},
	}
	s.Ring = sign.RingOf(s.Keys[f.Elector])
	for _, asn := range neighbours {
		s.Keys[asn] = key(asn)
		s.Ring[asn] = sign.RingOf(s.Keys[asn])[asn]
		s.In[asn] = &Stream{Stream: message.Stream{From: asn, To: f.Elector, Point: f.Point}, Last: map[netip.Prefix]Record{}}
		s.Out[asn] = &Stream{Stream: message.Stream{From: f.Elector, To: asn, Point: f.Point}, Last: map[netip.Prefix]Record{}}
	}
	return s
}

// Send signs messages on one of the stage's streams, and has them acknowledged.
func (s *Network) Send(to *Stream, messages ...message.Message) error { return s.send(to, messages) }
