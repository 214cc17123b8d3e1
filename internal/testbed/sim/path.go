package sim

import (
	"fmt"
	"math/rand/v2"
	"net/netip"
	"slices"
	"time"

	"github.com/routeproof/routeproof/internal/bgp/routing"
	"github.com/routeproof/routeproof/internal/probe/protocol"
)

// A path is the way that packets take to one address, and all that can befall a probe on it.
type path struct {
	to      netip.Addr
	ases    []uint32
	packets float64 // a second
	// Without traffic, so many flows share the packets evenly. With none, every probe is on a flow of its own.
	traffic *traffic
	flows   uint64
	// uplink numbers the neighbour that the packets leave for.
	uplink byte
	// Our own router may drop them before the egress program, or translate their source.
	firewalled bool
	masquerade netip.Addr
	// congestion is the share of packets lost on the link into the AS at congested.
	congestion float64
	congested  int
	// Each is a chance for one packet, or for lateness one reply, on the whole path.
	loss, reordering, lateness float64
	// shortFlows is the share of probes whose flow ends before their sixth packet.
	shortFlows float64
	// dropsOptions loses every packet that has a whole tag.
	dropsOptions bool
	clusters     clusters
	// bias is a further chance that the first link loses a packet, which may depend on the packet.
	bias        func(*packet) float64
	adversaries []adversary
	// bytes and diverted are those of a sample of the packets, from the time that there are adversaries.
	bytes, diverted float64
}

// neighbour is the one on an uplink.
func neighbour(uplink byte) routing.NeighbourEntry {
	via := routing.Neighbour{Addr: netip.AddrFrom4([4]byte{192, 0, 2, 1 + uplink}), Link: fmt.Sprint("up", uplink)}
	return routing.NeighbourEntry{Neighbour: via, MAC: [6]byte{2, uplink}}
}

// neighbours are those of the verifier's router, by uplink.
var neighbours = []routing.NeighbourEntry{neighbour(0), neighbour(1)}

const (
	// hopDelay is the one-way delay of each AS, and routersPerAS what it takes off the TTL.
	hopDelay     = 10 * time.Millisecond
	routersPerAS = 3
	leavingTTL   = 63
)

var (
	source      = netip.MustParseAddr("198.18.0.10")
	destination = netip.MustParsePrefix("198.19.0.0/24")
)

// clean is a path that loses nothing.
func clean(ases ...uint32) *path {
	return &path{to: destination.Addr().Next(), ases: ases, packets: 10_000}
}

// atTolerance is a path exactly as bad as the defaults tolerate: the hardest case
// for false alarms and for blame.
func atTolerance(ases ...uint32) *path {
	p := clean(ases...)
	p.loss, p.reordering, p.lateness = defaults.Loss, defaults.Reordering, defaults.Lateness
	return p
}

// conditions are the two ends of what a healthy path may be like.
var conditions = []struct {
	name string
	path func(ases ...uint32) *path
}{{"on a clean path", clean}, {"at the tolerance", atTolerance}}

func (p *path) prefix() netip.Prefix { return netip.PrefixFrom(p.to, 24).Masked() }

// rate is the packets a second at a time.
func (p *path) rate(random *rand.Rand, at time.Duration) float64 {
	if p.traffic != nil && p.traffic.pauses.covers(random, at) {
		return 0
	}
	return p.packets
}

// drawFlow returns the flow of a random packet.
func (p *path) drawFlow(random *rand.Rand, at time.Duration) flow {
	switch {
	case p.traffic != nil:
		return *p.traffic.draw(random, at)
	case p.flows > 0:
		n := random.Uint64N(p.flows)
		return flow{id: uint64(p.to.As4()[3])<<32 | n, lot: float64(n) / float64(p.flows), sizes: largePackets, weight: 1 / float64(p.flows)}
	}
	return flow{id: random.Uint64(), lot: random.Float64(), sizes: largePackets, born: at}
}

func (p *path) host(f *flow) netip.Addr {
	to := p.to.As4()
	to[3] += f.host
	return netip.AddrFrom4(to)
}

// weigh adds a step's packets to the count of diverted bytes. Its sample has nothing to do with the probes.
func (p *path) weigh(random *rand.Rand, at time.Duration) {
	const sample = 4
	if len(p.adversaries) == 0 || p.rate(random, at) == 0 {
		return
	}
	for range sample {
		f := p.drawFlow(random, at)
		k := f.packet(random, at)
		k.inside = f.run > 1 && random.IntN(int(f.run)) > 0
		if p.bytes += float64(k.size); slices.ContainsFunc(p.adversaries, func(a adversary) bool { return a.diverts(&k) }) {
			p.diverted += float64(k.size)
		}
	}
}

// divertedShare is a share of the bytes.
func (p *path) divertedShare() float64 { return p.diverted / max(p.bytes, 1) }

// survives draws whether all of a probe's packets get to a place, in order, as far as chance goes.
func (p *path) survives(random *rand.Rand, t train, place int) bool {
	each := 1 - p.loss
	if len(t) > 1 {
		each *= 1 - p.reordering
	}
	if place >= p.congested {
		each *= 1 - p.congestion
	}
	if p.clusters.covers(random, t.last().at) {
		each *= 1 - p.clusters.loss
	}
	all := 1.0
	for i := range t {
		if all *= each; p.bias != nil {
			all *= 1 - p.bias(&t[i])
		}
	}
	return random.Float64() < all
}

// delivered draws how many bytes of a head's run get to a place.
func (p *path) delivered(random *rand.Rand, head *packet, place int) (size uint16) {
	for i := range head.run {
		k := head.packet(random, head.at)
		k.inside = i > 0
		diverted := slices.ContainsFunc(p.adversaries, func(a adversary) bool {
			return a.place < place && a.diverts(&k) && (a.move != Insert || place == a.place+1)
		})
		if !diverted && random.Float64() >= p.reordering && p.survives(random, train{k}, place) {
			size += head.size - headers
		}
	}
	return size
}

// carry takes a probe to the prover that issued its grant. It is given as it left us, and each
// time that a router there sees it, answer is told how long the reply will travel. Replies that are lost are left out.
func (p *path) carry(random *rand.Rand, t train, seen sighting, g *protocol.Grant, answer func(seen sighting, travel time.Duration)) {
	place := slices.Index(p.ases, g.Prover)
	if place < 0 || seen.Whole && p.dropsOptions || !p.survives(random, t, place) {
		return
	}
	if seen.Runs[0] != 0 {
		seen.Runs[0] = p.delivered(random, t.last(), place)
	}
	from := uint32(ownAS)
	if place > 0 {
		from = p.ases[place-1]
	}
	seen.FromPredecessor, seen.TTL = from == g.Predecessor, seen.TTL-uint8(routersPerAS*place)
	honest, echoed := !slices.ContainsFunc(p.adversaries, func(a adversary) bool { return a.place == place && a.move != Echo }), false
	for i := range p.adversaries {
		a := &p.adversaries[i]
		if a.place == place && a.mute || a.place < place && !a.meddle(t, place, honest, &seen) {
			return
		}
		echoed = echoed || a.move == Echo && a.target == place && a.takes(t.last())
	}
	reply := func() {
		travel := 2 * time.Duration(place+1) * hopDelay
		if random.Float64() < p.lateness {
			travel += deadline
		}
		if random.Float64() >= p.loss {
			answer(seen, travel)
		}
	}
	if reply(); echoed {
		seen.FromPredecessor = false
		reply()
	}
}
