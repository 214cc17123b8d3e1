package distinguish

import "slices"

// Recurrence returns the shortest linear recurrence of a sequence of bits, by
// Berlekamp-Massey: bit n is the XOR of c[i] & bit n-i for i from 1. Its linear
// complexity is len(c)-1, which for random bits is near half their number.
func Recurrence(s []byte) []byte {
	c, b, m, length := make([]byte, len(s)+1), make([]byte, len(s)+1), -1, 0
	c[0], b[0] = 1, 1
	for n := range s {
		if s[n] == nextBit(c[:length+1], s[:n]) {
			continue
		}
		previous := slices.Clone(c)
		for i := 0; i+n-m < len(c); i++ {
			c[i+n-m] ^= b[i]
		}
		if 2*length <= n {
			length, m, b = n+1-length, n, previous
		}
	}
	return c[:length+1]
}

func nextBit(c, s []byte) (bit byte) {
	for i := 1; i < len(c); i++ {
		bit ^= c[i] & s[len(s)-i]
	}
	return bit
}

// mispredicted learns each bit of the IDs as a linear recurrence, from the longest
// stretch of filler among the first heads, and counts for each later head the
// bits that differ from what that predicts.
func mispredicted(heads []Run) []float64 {
	var start, end int
	for i, from := 0, 0; i < len(heads)/8; i++ {
		if heads[i].Probe {
			from = i + 1
		} else if i-from >= end-start && i-from < 2000 {
			start, end = from, i+1
		}
	}
	wrong := make([]float64, len(heads))
	for bit := range 16 {
		var stream []byte
		for _, p := range heads[start:end] {
			stream = append(stream, byte(p.ID>>bit&1))
		}
		c := Recurrence(stream)
		for i := end; i < len(heads); i++ {
			stream = append(stream, nextBit(c, stream))
			wrong[i] += float64(stream[len(stream)-1] ^ byte(heads[i].ID>>bit&1))
		}
	}
	return wrong
}
