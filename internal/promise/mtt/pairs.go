//go:build (amd64 || arm64) && !purego

package mtt

import "github.com/prysmaticlabs/gohashtree"

// HashPairs sets out[i] to SHA-256 of in[2i] and in[2i+1], several at a time.
func HashPairs(out, in []Label) {
	// The library's code for the last few is slower than the standard library's.
	whole := len(in) / 2 &^ 7
	if err := gohashtree.Hash(out[:whole], in[:2*whole]); err != nil {
		panic(err) // only for lengths that do not match
	}
	hashEach(out[whole:], in[2*whole:])
}
