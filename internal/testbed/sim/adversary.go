package sim

import (
	"slices"

	"github.com/routeproof/routeproof/internal/probe/protocol"
)

// A Move is what an adversary does to the packets that it picks.
type Move int

// The moves.
const (
	Drop        Move = iota // or divert for good, which looks the same
	Bypass                  // leave the path, and rejoin it further on
	Insert                  // detour through another AS to the next hop
	Launder                 // send the tag on, with another source
	DropReplies             // from the provers beyond
	Repack                  // divert, and send the IDs on in an option of another packet of the same length
	Expire                  // leave just the TTL to get into a later AS
	Damage                  // spoil the header's checksum, so that the next AS drops the packet
	Echo                    // forward honestly, and show the IDs to a second border router of another AS
	moves
)

// An adversary is the AS at one place on the path. A place beyond the last is the destination host.
type adversary struct {
	place int
	move  Move
	// It picks the packets that picks accepts, or without that a share of the flows.
	share float64
	picks func(*packet) bool
	// rejoin is the place where a Bypass ends, and target the one that Expire or Echo aims at.
	rejoin, target int
	// mute keeps its own prover from answering, to look like a victim.
	mute bool
}

func (a *adversary) takes(p *packet) bool {
	if a.picks != nil {
		return a.picks(p)
	}
	return p.lot < a.share
}

// diverts reports whether a packet fails to travel the whole path for it.
func (a *adversary) diverts(p *packet) bool {
	return a.move != DropReplies && a.move != Echo && a.takes(p)
}

// A sighting is the last packet of a probe, as it reaches a prover.
type sighting struct {
	protocol.Observation
	content protocol.Content
}

// meddle changes what the prover at a later place sees of a probe, and reports whether a reply is still
// to be had. One that is not honest colludes, and says what suits the pair.
func (a *adversary) meddle(t train, place int, honest bool, seen *sighting) bool {
	if !slices.ContainsFunc(t, func(p packet) bool { return a.takes(&p) }) {
		return true
	}
	switch {
	case a.move == Drop, a.move == DropReplies, a.move == Bypass && place < a.rejoin, a.move == Expire && place > a.target, a.move == Damage && place > a.place+1:
		return false
	case a.move == Repack && honest:
		seen.Whole = true
		seen.content.Payload[0] ^= 1
	case !a.takes(t.last()):
	case a.move == Bypass && place == a.rejoin, a.move == Insert && place == a.place+1:
		seen.FromPredecessor = !honest
	case a.move == Launder:
		seen.Route[0] ^= 1
	case a.move == Expire && honest:
		seen.TTL = uint8(routersPerAS*(a.target-place) + 1)
	case a.move == Damage:
		seen.Damaged = honest
	}
	return true
}
