package mtt

import (
	"encoding/binary"
	"net/netip"
	"sort"
)

// A key is a prefix as its turns from the root: the family; then, for each bit of
// the prefix, a 1 for "goes on" and the bit; then a 0 for "ends here".
type key struct {
	address [16]byte
	bits    uint8
	family  uint8
}

func keyOf(p netip.Prefix) key {
	if p.Addr().Is4() {
		k, address := key{bits: uint8(p.Bits())}, p.Addr().As4()
		copy(k.address[:], address[:])
		return k
	}
	return key{p.Addr().As16(), uint8(p.Bits()), 1}
}

func keysOf(prefixes []netip.Prefix) []key {
	keys := make([]key, len(prefixes))
	for i, p := range prefixes {
		keys[i] = keyOf(p)
	}
	return keys
}

// depth is the number of turns.
func (k *key) depth() int { return 2*int(k.bits) + 2 }

func (k *key) turnsRight(depth int) bool {
	i := (depth - 1) >> 1
	switch {
	case depth == 0:
		return k.family == 1
	case depth&1 == 1:
		return i < int(k.bits)
	}
	return k.address[i>>3]<<(i&7)&0x80 != 0
}

func (k *key) before(other *key) bool {
	if k.family != other.family {
		return k.family < other.family
	}
	for _, at := range [...]int{0, 8} {
		if a, b := binary.BigEndian.Uint64(k.address[at:]), binary.BigEndian.Uint64(other.address[at:]); a != b {
			return a < b
		}
	}
	return k.bits < other.bits
}

func ordered(keys []key) bool {
	for i := 1; i < len(keys); i++ {
		if !keys[i-1].before(&keys[i]) {
			return false
		}
	}
	return true
}

// fork counts the keys that turn left, of some that share their turns so far.
func fork(keys []key, depth int) int {
	switch {
	case keys[0].turnsRight(depth):
		return 0
	case len(keys) == 1 || !keys[len(keys)-1].turnsRight(depth):
		return len(keys)
	}
	return sort.Search(len(keys), func(i int) bool { return keys[i].turnsRight(depth) })
}
