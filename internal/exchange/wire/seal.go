package wire

import (
	"crypto/aes"
	"crypto/cipher"
	"crypto/hmac"
	"crypto/sha256"
	"net/netip"

	"github.com/routeproof/routeproof/internal/bgp/message"
	"github.com/routeproof/routeproof/internal/exchange/gmw"
)

const (
	// MinSealed and MaxSealed bound a sealed route, whose length is a power of two.
	MinSealed = 256
	MaxSealed = 4096

	macSize = 16
	// prefixSize is that of the longest prefix, so that a length does not tell them apart.
	prefixSize = 18
)

func sealedSize(atLeast int) (n int) {
	for n = MinSealed; n < atLeast; n *= 2 {
	}
	return n
}

// A key seals one route, so the nonce can be constant.
var nonce [12]byte

func newGCM(key gmw.Key) cipher.AEAD {
	block, err := aes.NewCipher(key[:])
	if err != nil {
		panic(err) // only for a key of the wrong size
	}
	gcm, err := cipher.NewGCM(block)
	if err != nil {
		panic(err) // only for a block of the wrong size
	}
	return gcm
}

func mac(key []byte, label string, data []byte) [sha256.Size]byte {
	h := hmac.New(sha256.New, key)
	h.Write(append([]byte(label), data...))
	return [sha256.Size]byte(h.Sum(nil))
}

// A Tag stands for a prefix in what members are told. Only the servers can tell which.
type Tag [16]byte

// TagOf takes a secret that the servers share.
func TagOf(secret []byte, p netip.Prefix) Tag {
	sum := mac(secret, "routeproof sixpack tag v1", AppendPrefix(nil, p))
	return Tag(sum[:])
}

// A Salt comes from a route's key, and goes to the servers.
type Salt [16]byte

// SaltOf derives it.
func SaltOf(key gmw.Key) Salt {
	sum := mac(key[:], "routeproof sixpack salt v1", nil)
	return Salt(sum[:])
}

// A Commitment lets whoever can open a route check that the servers were told the same prefix. It tells others nothing.
type Commitment [sha256.Size]byte

// Commit is for the servers, and for Open.
func (s Salt) Commit(p netip.Prefix) Commitment {
	return mac(s[:], "routeproof sixpack prefix v1", AppendPrefix(nil, p))
}

func binding(announcer string) []byte { return []byte("routeproof sixpack route v1" + announcer) }

// Seal pads a prefix and its route, and encrypts them with AES-128-GCM, bound to
// the announcer's name. The key must be fresh.
func Seal(key gmw.Key, announcer string, p netip.Prefix, route []byte) []byte {
	padded := make([]byte, sealedSize(prefixSize+2+len(route)+macSize))
	copy(padded, AppendPrefix(nil, p))
	be.PutUint16(padded[prefixSize:], uint16(len(route)))
	copy(padded[prefixSize+2:], route)
	return newGCM(key).Seal(padded[:0], nonce[:], padded[:len(padded)-macSize], binding(announcer))
}

// Open undoes Seal. It fails with any other key or announcer, or if the servers committed to another prefix.
func Open(key gmw.Key, announcer string, e Event) (p netip.Prefix, route []byte, ok bool) {
	padded, err := newGCM(key).Open(nil, nonce[:], e.Sealed, binding(announcer))
	c := message.Cursor{Data: padded}
	head := message.Cursor{Data: c.Bytes(prefixSize)}
	p, route = readPrefix(&head), c.Bytes(c.Below(MaxSealed))
	return p, route, err == nil && !c.Failed() && !head.Failed() && SaltOf(key).Commit(p) == e.Commitment
}
