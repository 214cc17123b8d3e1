package ledger

import (
	"strings"

	"github.com/routeproof/routeproof/internal/probe/protocol"
)

// A packet is doomed if it has less than leastTTL left, and has lost more than mostHops, which no real path has.
const (
	leastTTL = 24
	mostHops = 32
)

// An Outcome is what came of a probe: Valid, Missing, or a set of Wrong… flags
// from an authentic reply.
type Outcome uint8

// The outcomes.
const (
	Missing Outcome = 0
	Valid   Outcome = 1 << (iota - 1)
	WrongPredecessor
	WrongSource
	WrongDestination
	WrongLength
	WrongPacket // another carrier or digest
	Doomed      // it will not get much further
)

// Invalid reports an authentic reply that differs from the probe.
func (o Outcome) Invalid() bool { return o > Valid }

// Differences lists what an invalid reply got wrong.
func (o Outcome) Differences() string {
	var wrong []string
	for i, name := range []string{"predecessor", "source", "destination", "length", "packet", "TTL or checksum"} {
		if o&(WrongPredecessor<<i) != 0 {
			wrong = append(wrong, name)
		}
	}
	return strings.Join(wrong, ", ")
}

// OtherPacket reports an invalid reply to something other than the probe's own packet.
func (o Outcome) OtherPacket() bool {
	return o&(WrongSource|WrongDestination|WrongLength|WrongPacket) != 0
}

// Remarks are what a probe's replies said beside its outcome.
type Remarks struct {
	// Unvouched is set if the prover could not see which neighbour the probe came from.
	Unvouched bool
	// Plain is set for a reply of version 1.
	Plain bool
	// Outranked is an invalid reply that came beside a valid one, or else Missing.
	Outranked Outcome
	// Neighbor is the AS that it came from, or zero if the prover does not say.
	Neighbor uint32
	// The TTL that the packet had left, and that it had lost. Both are zero in version 1.
	HopsLeft, HopsGone uint8
	// Shortfall is the share of the measured run that the prover did not see.
	Shortfall float32
}

// A Packet is the last one of a probe, as it left.
type Packet struct {
	// Route is what a reply must name, or else Translated, if a NAT on the way makes that of it.
	Route, Translated protocol.RouteID
	protocol.Content
	Length uint16
	TTL    uint8
	Whole  bool
	// AnyLength and AnyContent are set if a reply need not match those.
	AnyLength, AnyContent bool
	// MayMerge is set on a route with runs, where a prover may see the packet merged with later ones.
	MayMerge bool
	// StandIns is set if the rest of its run may have the same fragment, and so completes the tag if it is lost.
	StandIns bool
	Runs     protocol.RunSizes
}

func (p *Packet) compare(seen protocol.Observation, tuple *protocol.Tuple) (wrong Outcome) {
	for i, differs := range [...]bool{
		!seen.FromPredecessor,
		seen.Route.Source() != p.Route.Source() && (p.Translated == protocol.RouteID{} || seen.Route.Source() != p.Translated.Source()),
		seen.Route.Destination() != p.Route.Destination(),
		!p.AnyLength && (seen.Length < p.Length || seen.Length > p.Length && !p.MayMerge),
		seen.Full && (seen.Whole != p.Whole || !p.AnyContent && seen.Digest != tuple.Digest(p.Content)),
		seen.Full && (seen.Damaged || seen.TTL < leastTTL && int(p.TTL)-int(seen.TTL) > mostHops),
	} {
		if differs {
			wrong |= WrongPredecessor << i
		}
	}
	if other := wrong & (WrongLength | WrongPacket); other != 0 && p.StandIns && seen.Whole == p.Whole {
		return wrong &^ other
	}
	return max(wrong, Valid)
}

// weight ranks replies. Anyone downstream can replay a tag, but only the real packet gets a
// valid reply. A prover that cannot see the predecessor does not overrule one that can.
func weight(o Outcome, unvouched bool) int {
	switch {
	case o == Missing:
		return 0
	case o == Valid && !unvouched:
		return 4
	case o.Invalid() && !o.OtherPacket():
		return 3
	case o == Valid:
		return 2
	}
	return 1
}
