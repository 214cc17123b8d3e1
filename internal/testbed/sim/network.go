package sim

import (
	"cmp"
	"encoding/binary"
	"fmt"
	"math/rand/v2"
	"net/netip"
	"time"

	"github.com/routeproof/routeproof/bpf"
	"github.com/routeproof/routeproof/internal/probe/engine"
	"github.com/routeproof/routeproof/internal/probe/protocol"
	"github.com/routeproof/routeproof/internal/trust/portal"
)

// A network is all that is outside a verifier's engine, and the clock. It is the
// engine.Sender of cover traffic, and the engine.Inbox where replies end up.
type network struct {
	random  *rand.Rand
	seeds   rand.PCG // for grants, so that a run of the simulator repeats
	now     time.Duration
	stamper *stamper
	paths   []*path
	provers map[uint32]*prover
	secrets secrets
	// unfinished holds the fragments so far of each flow of cover traffic.
	unfinished map[engine.Flow][]uint16
	// inFlight holds replies by the step in which they arrive.
	inFlight [16 * time.Second / step][]*protocol.Reply
	inbox    []*protocol.Reply
	overflow int
	links    *engine.Links
	// deaf loses every reply.
	deaf  bool
	flood flood
}

// A flood overflows the socket for replies, which then drops so much junk in each step, and a share of the replies.
type flood struct {
	junk int
	loss float64
}

func newNetwork(random *rand.Rand, paths []*path) *network {
	n := &network{
		random: random, now: boot, links: &engine.Links{At: boot}, stamper: &stamper{assigned: map[netip.Addr]bpf.RouteID{}}, paths: paths,
		provers: map[uint32]*prover{}, secrets: secrets{tuples: map[uint64]tuple{}}, unfinished: map[engine.Flow][]uint16{},
	}
	for _, p := range paths {
		n.stamper.assigned[p.to] = 0
	}
	return n
}

func (n *network) addProver(asn uint32) *prover {
	n.provers[asn] = &prover{network: n, terms: portal.Terms{ASN: asn, Sampling: 1, ReplyDelayMS: replyDelay.Milliseconds()}}
	return n.provers[asn]
}

func (n *network) wall() time.Time { return time.Unix(1e9, int64(n.now)).UTC() }

func (n *network) arriving(at time.Duration) *[]*protocol.Reply {
	return &n.inFlight[int(at/step)%len(n.inFlight)]
}

// pass lets a step go by: traffic flows, and replies arrive.
func (n *network) pass() {
	for _, p := range n.paths {
		p.weigh(n.random, n.now)
		n.stamper.stamp(n.random, p, n.now, func(sent bpf.Sent, t train, fragments []uint16) { n.probe(p, sent, t, fragments) })
	}
	arrived := n.arriving(n.now)
	n.overflow += n.flood.junk
	for _, reply := range *arrived {
		if n.flood.loss > 0 && n.random.Float64() < n.flood.loss {
			n.overflow++
		} else if !n.deaf {
			n.inbox = append(n.inbox, reply)
		}
	}
	*arrived = (*arrived)[:0]
	n.now += step
}

// probe takes a tag down a path, and sets its replies on the way back.
func (n *network) probe(p *path, sent bpf.Sent, packets train, f []uint16) {
	t, known := n.secrets.take(uint64(f[0])<<48 | uint64(f[1])<<32 | uint64(f[2])<<16 | uint64(f[3]))
	if p.firewalled {
		return
	}
	via := neighbours[p.uplink]
	d := bpf.Departure{Token: sent.Token, Interface: via.Link, MAC: via.MAC, Source: cmp.Or(p.masquerade, sent.Source), Protocol: 6, Port: 443, TTL: leavingTTL}
	binary.BigEndian.PutUint64(d.Payload[:], n.random.Uint64())
	last := packets.last()
	inRuns := last.run > 1 && n.stamper.routes[sent.Route].plan.Runs
	if inRuns {
		d.Runs[0] = last.run * (last.size - headers)
	}
	if n.stamper.departed = append(n.stamper.departed, d); !known {
		return
	}
	prover := n.provers[t.grant.Prover]
	if !prover.follows(&last.flow, inRuns) {
		return
	}
	left := sighting{
		protocol.Observation{Route: protocol.NewRouteID(d.Source, sent.Destination), Length: sent.Length, Detail: protocol.Detail{Whole: len(packets) == 1, TTL: d.TTL, Runs: d.Runs}},
		protocol.Content{Destination: sent.Destination, Protocol: d.Protocol, Port: d.Port, Payload: d.Payload},
	}
	p.carry(n.random, packets, left, &t.grant.Grant, func(seen sighting, travel time.Duration) {
		arrival := n.arriving(sent.Time + travel + time.Duration(n.random.Int64N(int64(prover.terms.ReplyDelay()))))
		*arrival = append(*arrival, prover.seal(t.grant.Tuple(t.index), seen))
	})
}

func (n *network) Drain(handle func([]*protocol.Reply) error) error {
	replies := n.inbox
	n.inbox = n.inbox[:0]
	return handle(replies)
}

func (n *network) Overflow() (dropped int, _ error) {
	dropped, n.overflow = n.overflow, 0
	return dropped, nil
}

func (n *network) Source(netip.Addr) (netip.Addr, error) { return source, nil }

func (n *network) SendProbe(f engine.Flow, carrier protocol.Carrier, tag protocol.Tag) error {
	fragments := tag.Fragments()
	return n.send(f, carrier == protocol.CarrierOption, fragments[:])
}

func (n *network) SendFragments(f engine.Flow, fragments ...uint16) error {
	if fragments = append(n.unfinished[f], fragments...); len(fragments) < protocol.Fragments {
		n.unfinished[f] = fragments
		return nil
	}
	delete(n.unfinished, f)
	return n.send(f, false, fragments)
}

func (n *network) send(f engine.Flow, whole bool, fragments []uint16) error {
	for _, p := range n.paths {
		if p.prefix().Contains(f.To) {
			own := flow{id: uint64(f.From.Port()), sizes: []uint16{engine.CoverSize}}
			own.lot = own.hash(0)
			sent := bpf.Sent{Token: n.stamper.awaited, Time: n.now, Source: f.From.Addr(), Destination: f.To, Length: engine.CoverSize}
			n.probe(p, sent, n.stamper.train(n.random, &own, n.now, whole), fragments)
			n.stamper.awaited = 0
			return nil
		}
	}
	return fmt.Errorf("no route to %s", f.To)
}
