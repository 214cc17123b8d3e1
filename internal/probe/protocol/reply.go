package protocol

import (
	"crypto/rand"
	"encoding/binary"
	"net/netip"

	"golang.org/x/crypto/nacl/secretbox"
)

const (
	handleSize      = 8
	nonceSize       = 24
	observationSize = 16

	// ReplySize is the UDP payload length of every reply.
	ReplySize = handleSize + nonceSize + secretbox.Overhead + observationSize

	flagPredecessor = 1 << 0
	flagUnvouched   = 1 << 1
)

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

// An Observation is what a prover saw of the packet that completed a tag.
type Observation struct {
	Route           RouteID
	Length          uint16 // IP total length
	FromPredecessor bool   // it came from the AS that the grant names
	// Unvouched is set by a prover that cannot see which AS a packet came from. It sets
	// FromPredecessor too, for the sake of verifiers that do not know this flag.
	Unvouched bool
}

// A Reply is the UDP payload of a prover's answer.
type Reply [ReplySize]byte

// Seal writes the reply for tuple t. The nonce is random, so two routers that
// answer the same tuple do not weaken its key.
func (r *Reply) Seal(t *Tuple, o Observation) {
	var nonce [nonceSize]byte
	rand.Read(nonce[:])
	r.seal(t, o, &nonce)
}

func (r *Reply) seal(t *Tuple, o Observation, nonce *[nonceSize]byte) {
	plain := [observationSize]byte{Version}
	if o.FromPredecessor {
		plain[1] |= flagPredecessor
	}
	if o.Unvouched {
		plain[1] |= flagUnvouched
	}
	binary.BigEndian.PutUint16(plain[2:], o.Length)
	copy(plain[4:], o.Route[:])

	binary.BigEndian.PutUint64(r[:], t.Handle)
	copy(r[handleSize:], nonce[:])
	secretbox.Seal(r[:handleSize+nonceSize], plain[:], nonce, (*[32]byte)(&t.Key))
}

// Handle returns s2, by which the verifier finds the tuple.
func (r *Reply) Handle() uint64 { return binary.BigEndian.Uint64(r[:]) }

// Open returns the observation, or false unless the reply was sealed with t.
func (r *Reply) Open(t *Tuple) (Observation, bool) {
	var plain [observationSize]byte
	nonce := (*[nonceSize]byte)(r[handleSize:])
	_, ok := secretbox.Open(plain[:0], r[handleSize+nonceSize:], nonce, (*[32]byte)(&t.Key))
	if !ok || r.Handle() != t.Handle || plain[0] != Version {
		return Observation{}, false
	}
	return Observation{
		Route:           RouteID(plain[4:]),
		Length:          binary.BigEndian.Uint16(plain[2:]),
		FromPredecessor: plain[1]&flagPredecessor != 0,
		Unvouched:       plain[1]&flagUnvouched != 0,
	}, true
}
