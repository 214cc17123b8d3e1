package gmw

// butterfly swaps the bits of b under mask with the bits of a that lie shift higher.
func butterfly(a, b uint64, shift uint, mask uint64) (uint64, uint64) {
	t := (a>>shift ^ b) & mask
	return a ^ t<<shift, b ^ t
}

const (
	by1  = 0x5555555555555555
	by2  = 0x3333333333333333
	by4  = 0x0f0f0f0f0f0f0f0f
	by8  = 0x00ff00ff00ff00ff
	by16 = 0x0000ffff0000ffff
	by32 = 0x00000000ffffffff
)

// transpose64 transposes a bit matrix in two passes, each of which keeps eight rows in registers.
func transpose64(m *[64]uint64) {
	for i := range 8 {
		a, e := butterfly(m[i], m[i+32], 32, by32)
		b, f := butterfly(m[i+8], m[i+40], 32, by32)
		c, g := butterfly(m[i+16], m[i+48], 32, by32)
		d, h := butterfly(m[i+24], m[i+56], 32, by32)
		a, c = butterfly(a, c, 16, by16)
		b, d = butterfly(b, d, 16, by16)
		e, g = butterfly(e, g, 16, by16)
		f, h = butterfly(f, h, 16, by16)
		m[i], m[i+8] = butterfly(a, b, 8, by8)
		m[i+16], m[i+24] = butterfly(c, d, 8, by8)
		m[i+32], m[i+40] = butterfly(e, f, 8, by8)
		m[i+48], m[i+56] = butterfly(g, h, 8, by8)
	}
	transposeBytes(m[:])
}

// transposeBytes transposes each 8×8 block of m.
func transposeBytes(m []uint64) {
	for ; len(m) >= 8; m = m[8:] {
		a, e := butterfly(m[0], m[4], 4, by4)
		b, f := butterfly(m[1], m[5], 4, by4)
		c, g := butterfly(m[2], m[6], 4, by4)
		d, h := butterfly(m[3], m[7], 4, by4)
		a, c = butterfly(a, c, 2, by2)
		b, d = butterfly(b, d, 2, by2)
		e, g = butterfly(e, g, 2, by2)
		f, h = butterfly(f, h, 2, by2)
		m[0], m[1] = butterfly(a, b, 1, by1)
		m[2], m[3] = butterfly(c, d, 1, by1)
		m[4], m[5] = butterfly(e, f, 1, by1)
		m[6], m[7] = butterfly(g, h, 1, by1)
	}
}

func transpose16(m *[MaxWidth]uint64) {
	for i := range 8 {
		m[i], m[i+8] = butterfly(m[i], m[i+8], 8, by8)
	}
	transposeBytes(m[:])
}

// Slice turns the values of 64 lanes into planes: bit i of plane k is bit k of values[i].
func Slice(values *[64]uint16) (planes [MaxWidth]uint64) {
	for i := range planes {
		planes[i] = uint64(values[i]) | uint64(values[i+16])<<16 | uint64(values[i+32])<<32 | uint64(values[i+48])<<48
	}
	transpose16(&planes)
	return planes
}

// Unslice undoes Slice.
func Unslice(planes [MaxWidth]uint64) (values [64]uint16) {
	transpose16(&planes)
	for i, p := range planes {
		values[i], values[i+16], values[i+32], values[i+48] = uint16(p), uint16(p>>16), uint16(p>>32), uint16(p>>48)
	}
	return values
}
