package mtt

import (
	"crypto/aes"
	"crypto/cipher"
	"crypto/hmac"
	"crypto/rand"
	"crypto/sha256"
	"encoding/binary"
)

// SaltSize is the size of the salt that hides a bit. Binding rests on the label's
// 256 bits; the salt only has to be unguessable.
const SaltSize = aes.BlockSize

// A Seed is the secret behind all the randomness of one commitment.
type Seed [32]byte

// NewSeed draws a seed. Each commitment needs its own.
func NewSeed() (s Seed) {
	rand.Read(s[:])
	return s
}

// String shows nothing of the seed.
func (Seed) String() string { return "(secret seed)" }

// Random is AES-256 in counter mode, read at any position. It is safe for
// concurrent use.
type Random struct{ block cipher.Block }

// NewRandom returns the randomness of a seed. Each context gives an unrelated one.
func NewRandom(seed Seed, context []byte) Random {
	mac := hmac.New(sha256.New, seed[:])
	mac.Write([]byte("routeproof spider v1 randomness\x00"))
	mac.Write(context)
	block, err := aes.NewCipher(mac.Sum(nil))
	if err != nil {
		panic(err) // only for a key of another size
	}
	return Random{block}
}

// Salts fills out with the salts numbered from first on.
func (r Random) Salts(out []byte, first uint64) {
	var counter [aes.BlockSize]byte
	binary.BigEndian.PutUint64(counter[8:], first)
	clear(out)
	cipher.NewCTR(r.block, counter[:]).XORKeyStream(out, out)
}

// Single salts and dummies are made in two steps, first all their counters and then
// all the encryptions, as the processor stalls on reading a block that it just wrote.

// saltCounter writes what fill turns into one of Salts.
func saltCounter(out []byte, number int) {
	binary.BigEndian.PutUint64(out, 0)
	binary.BigEndian.PutUint64(out[8:], uint64(number))
}

// dummyCounters returns what fill turns into the label of the empty child of the node
// at some depth above the row-th prefix. The top bit keeps them apart from the salts'.
func dummyCounters(row, depth int) (l Label) {
	for half := range 2 {
		binary.BigEndian.PutUint64(l[16*half:], 1<<63|uint64(depth)<<1|uint64(half))
		binary.BigEndian.PutUint64(l[16*half+8:], uint64(row))
	}
	return l
}

// fill encrypts counters in place.
func (r Random) fill(counters []byte) {
	for ; len(counters) > 0; counters = counters[aes.BlockSize:] {
		r.block.Encrypt(counters, counters)
	}
}
