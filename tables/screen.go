package tables

import (
	"encoding/binary"

	"github.com/bits-and-blooms/bloom/v3"
)

// screenFalsePositive keeps a Screen under 0.7 bytes a secret.
const screenFalsePositive = 0.1

// A Screen is a classic Bloom filter for the prover daemon. It hashes
// independently of the kernel's Filter, and so stops most of that filter's
// false positives before they reach a Secrets table fourteen times its size.
type Screen struct{ bits *bloom.BloomFilter }

// NewScreen returns an empty Screen for capacity secrets.
func NewScreen(capacity int) Screen {
	return Screen{bloom.NewWithEstimates(uint(max(capacity, 1)), screenFalsePositive)}
}

// Add inserts secret.
func (s Screen) Add(secret uint64) {
	var key [8]byte
	binary.LittleEndian.PutUint64(key[:], secret)
	s.bits.Add(key[:])
}

// Has reports false only for a secret that was never added.
func (s Screen) Has(secret uint64) bool {
	var key [8]byte
	binary.LittleEndian.PutUint64(key[:], secret)
	return s.bits.Test(key[:])
}
