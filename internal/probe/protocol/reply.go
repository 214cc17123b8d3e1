package protocol

import (
	"crypto/rand"
	"encoding/binary"

	"golang.org/x/crypto/nacl/secretbox"
	"golang.org/x/crypto/salsa20"
)

const (
	handleSize      = 8
	nonceSize       = 24
	observationSize = 16
	// In version 2, the nonce is so many random bytes, and then the Detail, encrypted.
	saltSize    = 12
	detailLabel = "routeproof 2"

	// ReplySize is the UDP payload length of every reply.
	ReplySize = handleSize + nonceSize + secretbox.Overhead + observationSize
)

// The bits of an observation's flags. Version 1 has the first two, and ignores the others.
const (
	flagPredecessor = 1 << iota
	flagUnvouched
	flagFull
	flagWhole
	flagDamaged
)

// A Reply is the UDP payload of a prover's answer.
//
// Version 2 keeps its Detail in the nonce, which the box authenticates. A verifier of version 1
// therefore opens it too, nothing needs negotiating, and nobody on the path can force the old version.
type Reply [ReplySize]byte

// Seal writes the reply for tuple t. The nonce is random, so two routers that
// answer the same tuple do not weaken its key.
func (r *Reply) Seal(t *Tuple, o Observation) {
	var nonce [nonceSize]byte
	rand.Read(nonce[:])
	r.seal(t, o, &nonce)
}

func (r *Reply) seal(t *Tuple, o Observation, random *[nonceSize]byte) {
	plain, nonce := [observationSize]byte{Version}, *random
	for bit, set := range [...]bool{o.FromPredecessor, o.Unvouched, o.Full, o.Full && o.Whole, o.Full && o.Damaged} {
		if set {
			plain[1] |= 1 << bit
		}
	}
	binary.BigEndian.PutUint16(plain[2:], o.Length)
	copy(plain[4:], o.Route[:])
	if detail := nonce[saltSize:]; o.Full {
		binary.BigEndian.PutUint32(detail, uint32(o.TTL)<<24|o.Runs.pack())
		binary.BigEndian.PutUint32(detail[4:], o.Digest)
		binary.BigEndian.PutUint32(detail[8:], o.Neighbor)
		maskDetail(t, &nonce)
	}

	binary.BigEndian.PutUint64(r[:], t.Handle)
	copy(r[handleSize:], nonce[:])
	secretbox.Seal(r[:handleSize+nonceSize], plain[:], &nonce, (*[32]byte)(&t.Key))
}

// maskDetail encrypts or decrypts the second half of a nonce, with the box's own cipher under another nonce.
func maskDetail(t *Tuple, nonce *[nonceSize]byte) {
	other := *nonce
	copy(other[saltSize:], detailLabel)
	salsa20.XORKeyStream(nonce[saltSize:], nonce[saltSize:], other[:], (*[32]byte)(&t.Key))
}

// Handle returns s2, by which the verifier finds the tuple.
func (r *Reply) Handle() uint64 { return binary.BigEndian.Uint64(r[:]) }

// Open returns the observation, or false unless the reply was sealed with t.
func (r *Reply) Open(t *Tuple) (Observation, bool) {
	var plain [observationSize]byte
	nonce := [nonceSize]byte(r[handleSize:])
	_, ok := secretbox.Open(plain[:0], r[handleSize+nonceSize:], &nonce, (*[32]byte)(&t.Key))
	if !ok || r.Handle() != t.Handle || plain[0] != Version {
		return Observation{}, false
	}
	flags := plain[1]
	o := Observation{
		Route: RouteID(plain[4:]), Length: binary.BigEndian.Uint16(plain[2:]),
		FromPredecessor: flags&flagPredecessor != 0, Unvouched: flags&flagUnvouched != 0, Full: flags&flagFull != 0,
	}
	if detail := nonce[saltSize:]; o.Full {
		maskDetail(t, &nonce)
		o.Detail = Detail{
			Whole: flags&flagWhole != 0, Damaged: flags&flagDamaged != 0, TTL: detail[0], Runs: UnpackRunSizes(binary.BigEndian.Uint32(detail)),
			Digest: binary.BigEndian.Uint32(detail[4:]), Neighbor: binary.BigEndian.Uint32(detail[8:]),
		}
	}
	return o, true
}
