// Package sim drives the verifier's real ledger, tests and localization over
// modelled networks, on a virtual clock. The same seed gives the same results.
package sim

import (
	"math"
	"math/rand/v2"
	"slices"
	"time"

	"github.com/routeproof/routeproof/internal/probe/ledger"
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

// A network is one path, and all that can befall a probe on it.
type network struct {
	random *rand.Rand
	// Each is a chance for one packet, or for lateness one reply, on the whole path.
	loss, reordering, lateness float64
	// shortFlows is the share of probes whose flow ends before their sixth packet.
	shortFlows float64
	// hopDelay is the one-way delay of each AS.
	hopDelay    time.Duration
	bursts      bursts
	adversaries []adversary
}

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

// carry takes a probe to the prover at a place on the path. It returns what that
// prover saw, and how long the reply travels, or false if none comes back.
func (n *network) carry(p *ledger.Probe[int], place int) (seen protocol.Observation, travel time.Duration, ok bool) {
	seen = protocol.Observation{Route: p.Route, Length: p.Length, FromPredecessor: true}
	intact := math.Pow((1-n.loss)*(1-n.reordering), protocol.Fragments) * (1 - n.loss)
	if n.bursts.hits(n.random, p.Sent) || n.random.Float64() >= intact {
		return seen, 0, false
	}
	for _, a := range n.adversaries {
		if a.place == place && a.mute {
			return seen, 0, false
		}
		if a.place >= place || n.random.Float64() >= a.share {
			continue
		}
		// A colluder's prover says what suits the pair.
		honest := !slices.ContainsFunc(n.adversaries, func(b adversary) bool { return b.place == place })
		switch {
		case a.move == Drop, a.move == DropReplies, a.move == Bypass && place < a.rejoin:
			return seen, 0, false
		case a.move == Bypass && place == a.rejoin, a.move == Insert && place == a.place+1:
			seen.FromPredecessor = !honest
		case a.move == Launder:
			seen.Route[0] ^= 1
		}
	}
	if travel = 2 * time.Duration(place+1) * n.hopDelay; n.random.Float64() < n.lateness {
		travel += deadline
	}
	return seen, travel, true
}
