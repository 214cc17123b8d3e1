package tables

import (
	"encoding/binary"

	"github.com/bits-and-blooms/bloom/v3"
)

const (
	// screenFalsePositive keeps a Screen near 0.6 bytes a secret.
	screenFalsePositive = 0.1
	screenHashes        = 3
	// blockWords is one cache line.
	blockWords = 8
)

// A Screen is a Bloom filter that hashes independently of the kernel's Filter,
// and so stops most of that filter's false positives. The prover uses none,
// because Secrets turns them away faster.
//
// It is a row of small filters, a cache line each, so that a test costs one miss.
type Screen struct {
	blocks [][blockWords]uint64
	filter *bloom.BloomFilter // pointed at one block after another
}

// NewScreen returns an empty Screen for capacity secrets.
func NewScreen(capacity int) *Screen {
	bits, _ := bloom.EstimateParameters(uint(max(capacity, 1)), screenFalsePositive)
	return &Screen{blocks: makeLarge[[blockWords]uint64](int(bits/(64*blockWords)) + 1), filter: bloom.New(64*blockWords, screenHashes)}
}

func (s *Screen) block(secret uint64) *[blockWords]uint64 {
	return &s.blocks[uint64(uint32(secret))*uint64(len(s.blocks))>>32]
}

// turnTo points the filter at the block of secret, and returns its key there.
func (s *Screen) turnTo(secret uint64) (key [8]byte) {
	s.filter.BitSet().SetBitsetFrom(s.block(secret)[:])
	binary.LittleEndian.PutUint64(key[:], secret)
	return key
}

// Add inserts secret.
func (s *Screen) Add(secret uint64) {
	key := s.turnTo(secret)
	s.filter.Add(key[:])
}

// Has reports false only for a secret that was never added.
func (s *Screen) Has(secret uint64) bool {
	key := s.turnTo(secret)
	return s.filter.Test(key[:])
}
