package protocol

import (
	"encoding/binary"
	"net/netip"

	"golang.org/x/crypto/blake2s"
)

const digestLabel = "routeproof v2 digest"

// An Observation is what a prover saw of the packet that completed a tag.
type Observation struct {
	Route           RouteID
	Length          uint16 // IP total length
	FromPredecessor bool   // it came from the AS that the grant names
	// Unvouched is set by a prover that cannot see which AS a packet came from. It sets
	// FromPredecessor too, for the sake of verifiers that do not know this flag.
	Unvouched bool

	// Full is set in version 2, which alone has the Detail.
	Full bool
	Detail
}

// Detail is what version 2 adds to an Observation.
type Detail struct {
	Whole bool // the tag came in an option, and not in fragments
	// Damaged is set if the router will not forward the packet, as for a wrong header checksum.
	Damaged bool
	TTL     uint8  // or the hop limit, as received
	Digest  uint32 // of its Content
	// Neighbor is the AS that it came from, or zero if the prover does not say.
	Neighbor uint32
	Runs     RunSizes
}

// Content is what ties a tag to one packet. It leaves out all that source NAT and MSS clamping change.
type Content struct {
	Destination netip.Addr
	Protocol    uint8
	Port        uint16 // the destination's, or zero
	Payload     Payload
}

// Payload is the start of what follows a TCP or UDP header, padded with zeros. Other protocols
// have none. It is long enough to reach past a tunnel's own header, which does not vary.
type Payload = [32]byte

// Digest is keyed, so that nobody on the path can search for another packet with the same one.
// BLAKE2s takes a key as a prefix safely, and in one call allocates nothing.
func (t *Tuple) Digest(c Content) uint32 {
	var input [len(digestLabel) + len(t.Key) + 20 + len(c.Payload)]byte
	to, family := c.Destination.As16(), byte(6)
	if c.Destination.Is4() {
		family = 4
	}
	b := append(append(input[:0], digestLabel...), t.Key[:]...)
	b = binary.BigEndian.AppendUint16(append(b, family, c.Protocol), c.Port)
	sum := blake2s.Sum256(append(append(b, to[:]...), c.Payload[:]...))
	return binary.BigEndian.Uint32(sum[:])
}

// A RouteID names the two ends of a packet: the first 48 bits of source and
// destination, where an IPv4 address counts as its /24 followed by zeros.
type RouteID [12]byte

// NewRouteID returns the identifier for a packet from src to dst.
func NewRouteID(src, dst netip.Addr) (id RouteID) {
	for i, addr := range [2]netip.Addr{src, dst} {
		if a := addr.As16(); addr.Is4() {
			copy(id[6*i:], a[12:15])
		} else {
			copy(id[6*i:], a[:6])
		}
	}
	return id
}

// Source is the half that names the sender.
func (id RouteID) Source() [6]byte { return [6]byte(id[:]) }

// Destination is the half that names the receiver.
func (id RouteID) Destination() [6]byte { return [6]byte(id[6:]) }
