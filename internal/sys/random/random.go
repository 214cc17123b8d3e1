// Package random draws numbers that an observer must not predict.
package random

import (
	crypto "crypto/rand"
	"encoding/binary"
	"math/rand/v2"
)

// New returns a ChaCha8 generator keyed from crypto/rand. It is not safe for concurrent use.
func New() *rand.Rand {
	var seed [32]byte
	crypto.Read(seed[:])
	return rand.New(rand.NewChaCha8(seed))
}

// Uint64 returns one number from crypto/rand.
func Uint64() uint64 {
	var b [8]byte
	crypto.Read(b[:])
	return binary.LittleEndian.Uint64(b[:])
}
