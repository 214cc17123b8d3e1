//go:build !purego

package mtt

import (
	_ "unsafe" // for linkname

	"golang.org/x/sys/cpu"
)

//go:linkname useSHAInstructions github.com/prysmaticlabs/gohashtree.hasShani
var useSHAInstructions bool

// The library prefers the SHA instructions and has no switch, but its 16 lanes of
// AVX-512 are about twice as fast. Either way the labels are the same.
func init() {
	if cpu.X86.HasAVX512F && cpu.X86.HasAVX512VL {
		useSHAInstructions = false
	}
}
