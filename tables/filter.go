package tables

import (
	"math"
	"sort"
)

// filterBits is how many bits of its word a secret sets.
const filterBits = 5

// A Filter is a Bloom filter that keeps all bits of a secret in one word, so
// that a test costs one cache miss. The extract program reads the same words:
// bpf/c/filter.h is its other half. A Filter must not be empty.
type Filter []uint64

// FilterWords returns the length of the smallest Filter that holds n secrets at
// the given false-positive rate.
func FilterWords(n int, falsePositive float64) int {
	return 1 + sort.Search(16*n, func(words int) bool {
		return filterFalsePositive(float64(n)/float64(words+1)) <= falsePositive
	})
}

// filterFalsePositive is the false-positive rate at a mean load of secrets a word.
func filterFalsePositive(load float64) float64 {
	if load > 64 {
		return 1
	}
	// set[i] is the chance that a word has i bits set after the secrets so far.
	set := [65]float64{0: 1}
	rate, poisson := 0.0, math.Exp(-load)
	for secrets := 1.0; secrets < 3*load+24; secrets++ {
		for range filterBits {
			for i := 64; i > 0; i-- {
				set[i] = (set[i]*float64(i) + set[i-1]*float64(65-i)) / 64
			}
			set[0] = 0
		}
		poisson *= load / secrets
		for i, p := range set {
			rate += poisson * p * math.Pow(float64(i)/64, filterBits)
		}
	}
	return rate
}

func (f Filter) locate(secret uint64) (word *uint64, mask uint64) {
	for i := range filterBits {
		mask |= 1 << (secret >> (6 * i) & 63)
	}
	return &f[(secret>>32)*uint64(len(f))>>32], mask
}

// Add inserts secret. The kernel may read the filter meanwhile: bits are only set.
func (f Filter) Add(secret uint64) {
	word, mask := f.locate(secret)
	*word |= mask
}

// Has reports false only for a secret that was never added.
func (f Filter) Has(secret uint64) bool {
	word, mask := f.locate(secret)
	return *word&mask == mask
}
