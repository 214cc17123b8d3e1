//go:build !(amd64 || arm64) || purego

package mtt

// HashPairs sets out[i] to SHA-256 of in[2i] and in[2i+1].
func HashPairs(out, in []Label) { hashEach(out, in) }
