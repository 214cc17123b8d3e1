// Package sign holds the Ed25519 keys of networks, and the envelope of
// everything that they sign.
package sign

import (
	"crypto/ed25519"
	"crypto/hmac"
	"crypto/rand"
	"crypto/sha256"
	"encoding/binary"
	"errors"
	"fmt"
	"slices"
)

const (
	version    = 1
	headerSize = 5
	// Overhead is what an envelope adds to its body.
	Overhead = headerSize + ed25519.SignatureSize
)

// A Digest is a SHA-256 hash.
type Digest = [32]byte

// Hash hashes fields under a domain, so that no two uses can collide.
func Hash(domain string, fields ...[]byte) Digest {
	data := append(append(append(make([]byte, 0, 256), "routeproof spider v1 "...), domain...), 0)
	for _, field := range fields {
		data = append(binary.AppendUvarint(data, uint64(len(field))), field...)
	}
	return sha256.Sum256(data)
}

// A Key is a network's private key.
type Key struct {
	ASN     uint32
	private ed25519.PrivateKey
}

// Generate makes a new key.
func Generate(asn uint32) *Key {
	var seed [32]byte
	rand.Read(seed[:])
	return FromSeed(asn, seed)
}

// FromSeed makes the key that a seed stands for.
func FromSeed(asn uint32, seed [32]byte) *Key { return &Key{asn, ed25519.NewKeyFromSeed(seed[:])} }

// String names the key and shows nothing secret.
func (k Key) String() string { return fmt.Sprintf("the key of AS%d", k.ASN) }

// Public returns the public half.
func (k *Key) Public() ed25519.PublicKey { return ed25519.PublicKey(k.private[ed25519.SeedSize:]) }

// Derive returns a secret that only this key's holder can compute from data.
func (k *Key) Derive(domain string, data []byte) [32]byte {
	mac, digest := hmac.New(sha256.New, k.private.Seed()), Hash("derive "+domain, data)
	mac.Write(digest[:])
	return [32]byte(mac.Sum(nil))
}

// Signed is a version, the signer's AS number, a body and a signature.
type Signed []byte

// Sign wraps a body. The domain says what kind of statement it is; it is signed
// but not sent. The same arguments give the same bytes.
func (k *Key) Sign(domain string, body []byte) Signed {
	s := binary.BigEndian.AppendUint32(append(make([]byte, 0, len(body)+Overhead), version), k.ASN)
	s = append(s, body...)
	return append(s, ed25519.Sign(k.private, statement(domain, s))...)
}

func statement(domain string, content []byte) []byte {
	digest := sha256.Sum256(content)
	return slices.Concat([]byte("routeproof spider v1 signed "+domain+"\x00"), digest[:])
}

// Digest identifies the signer and the body, whatever the signature's bytes.
func (s Signed) Digest() Digest { return Hash("envelope", s[:max(len(s)-ed25519.SignatureSize, 0)]) }

// Unverified splits an envelope without checking it, for one that the caller
// has checked before and stored.
func (s Signed) Unverified() (signer uint32, body []byte, err error) {
	switch {
	case len(s) < Overhead:
		return 0, nil, errors.New("it is truncated")
	case s[0] != version:
		return 0, nil, fmt.Errorf("it has format version %d, and this build reads version %d; check the file, or upgrade routeproof", s[0], version)
	}
	end := len(s) - ed25519.SignatureSize
	return binary.BigEndian.Uint32(s[1:]), s[headerSize:end:end], nil
}

// An Opener checks an envelope and returns what is in it.
type Opener interface {
	Open(domain string, s Signed) (signer uint32, body []byte, err error)
}

// Trusted opens envelopes without checking them. It is only for reading back
// what was checked before it was stored.
type Trusted struct{}

// Open splits the envelope.
func (Trusted) Open(_ string, s Signed) (uint32, []byte, error) { return s.Unverified() }

// A Ring holds public keys. A network has several while it changes its key.
type Ring map[uint32][]ed25519.PublicKey

// RingOf returns the public halves of keys.
func RingOf(keys ...*Key) Ring {
	r := Ring{}
	for _, k := range keys {
		r[k.ASN] = append(r[k.ASN], k.Public())
	}
	return r
}

// The errors of Open.
var (
	ErrUnknownSigner = errors.New("there is no public key")
	ErrSignature     = errors.New("the signature does not match")
)

// Open checks the signature.
func (r Ring) Open(domain string, s Signed) (signer uint32, body []byte, err error) {
	if signer, body, err = s.Unverified(); err != nil {
		return 0, nil, err
	}
	if len(r[signer]) == 0 {
		return 0, nil, fmt.Errorf("%w for its signer, AS%d; add that network's .pub file to the keys", ErrUnknownSigner, signer)
	}
	end := len(s) - ed25519.SignatureSize
	signed := statement(domain, s[:end])
	for _, public := range r[signer] {
		if ed25519.Verify(public, signed, s[end:]) {
			return signer, body, nil
		}
	}
	return 0, nil, fmt.Errorf("%w AS%d's key: it was altered, is something else, or was signed with another key", ErrSignature, signer)
}

// A Memo is an Opener that checks a repeated envelope only once. It is not safe
// for concurrent use.
type Memo struct {
	Keys Opener
	good map[Digest]bool
}

const memoSize = 1 << 14

// Open checks the signature, unless it has lately checked the same bytes.
func (m *Memo) Open(domain string, s Signed) (uint32, []byte, error) {
	id := Hash(domain, s)
	if m.good[id] {
		return s.Unverified()
	}
	signer, body, err := m.Keys.Open(domain, s)
	if err == nil {
		if m.good == nil || len(m.good) >= memoSize {
			m.good = map[Digest]bool{}
		}
		m.good[id] = true
	}
	return signer, body, err
}
