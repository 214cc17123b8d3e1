package sim

import (
	"fmt"
	"math"
	"math/rand/v2"
	"net/netip"
	"slices"
	"time"

	"github.com/routeproof/routeproof/bpf"
	"github.com/routeproof/routeproof/internal/bgp/routing"
	"github.com/routeproof/routeproof/internal/probe/protocol"
)

// A Move is what an adversary does to the flows that it picks.
type Move int

// The moves.
const (
	Drop        Move = iota // or divert for good, which looks the same
	Bypass                  // leave the path, and rejoin it further on
	Insert                  // detour through another AS to the next hop
	Launder                 // send the tag on, with another source
	DropReplies             // from the provers beyond
	moves
)

// An adversary is the AS at one place on the path.
type adversary struct {
	place  int
	move   Move
	share  float64
	rejoin int // the place where a Bypass ends
	// mute keeps its own prover from answering, to look like a victim.
	mute bool
}

// A path is the way that packets take to one address, and all that can befall a probe on it.
type path struct {
	to      netip.Addr
	ases    []uint32
	packets float64 // a second
	// flows is how many share the packets evenly. With none, every probe is on a flow of its own.
	flows uint64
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
	bursts       bursts
	adversaries  []adversary
}

// neighbour is the one on an uplink.
func neighbour(uplink byte) routing.NeighbourEntry {
	via := routing.Neighbour{Addr: netip.AddrFrom4([4]byte{192, 0, 2, 1 + uplink}), Link: fmt.Sprint("up", uplink)}
	return routing.NeighbourEntry{Neighbour: via, MAC: [6]byte{2, uplink}}
}

// neighbours are those of the verifier's router, by uplink.
var neighbours = []routing.NeighbourEntry{neighbour(0), neighbour(1)}

// hopDelay is the one-way delay of each AS.
const hopDelay = 10 * time.Millisecond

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

func (p *path) prefix() netip.Prefix { return netip.PrefixFrom(p.to, 24).Masked() }

// bursts are times in which the first link loses everything. Gaps and lengths are exponential.
type bursts struct {
	every, length time.Duration
	start, end    time.Duration
	count         int
}

func exponential(random *rand.Rand, mean time.Duration) time.Duration {
	return time.Duration(random.ExpFloat64() * float64(mean))
}

// hits needs times that never go back.
func (b *bursts) hits(random *rand.Rand, at time.Duration) bool {
	for b.every > 0 && at >= b.end {
		b.start = b.end + b.every/2 + exponential(random, b.every/2)
		b.end = b.start + exponential(random, b.length)
		b.count++
	}
	return b.every > 0 && at >= b.start
}

// carry takes a probe to the prover that issued its grant. It returns what that
// prover saw, and how long the reply travels, or false if none comes back.
func (p *path) carry(random *rand.Rand, sent bpf.Sent, whole bool, g *protocol.Grant) (seen protocol.Observation, travel time.Duration, ok bool) {
	place := slices.Index(p.ases, g.Prover)
	intact := math.Pow((1-p.loss)*(1-p.reordering), protocol.Fragments) * (1 - p.loss)
	if whole {
		intact = (1 - p.loss) * (1 - p.loss)
	}
	if place >= p.congested {
		intact *= math.Pow(1-p.congestion, protocol.Fragments)
	}
	if place < 0 || whole && p.dropsOptions || p.bursts.hits(random, sent.Time) || random.Float64() >= intact {
		return seen, 0, false
	}
	from := uint32(ownAS)
	if place > 0 {
		from = p.ases[place-1]
	}
	seen = protocol.Observation{Route: protocol.NewRouteID(sent.Source, sent.Destination), Length: sent.Length, FromPredecessor: from == g.Predecessor}
	for _, a := range p.adversaries {
		if a.place == place && a.mute {
			return seen, 0, false
		}
		picked := random.Float64() < a.share
		if p.flows > 0 {
			picked = float64(uint32(sent.Flow)) < a.share*float64(p.flows)
		}
		if a.place >= place || !picked {
			continue
		}
		// A colluder's prover says what suits the pair.
		honest := !slices.ContainsFunc(p.adversaries, func(b adversary) bool { return b.place == place })
		switch {
		case a.move == Drop, a.move == DropReplies, a.move == Bypass && place < a.rejoin:
			return seen, 0, false
		case a.move == Bypass && place == a.rejoin, a.move == Insert && place == a.place+1:
			seen.FromPredecessor = !honest
		case a.move == Launder:
			seen.Route[0] ^= 1
		}
	}
	if travel = 2 * time.Duration(place+1) * hopDelay; random.Float64() < p.lateness {
		travel += deadline
	}
	return seen, travel, true
}
