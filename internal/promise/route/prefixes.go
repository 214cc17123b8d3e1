package route

import (
	"net/netip"
	"slices"
)

// Prefixes stand for themselves and all that are more specific. They are in order,
// and none covers another.
type Prefixes []netip.Prefix

// Everything is all of IPv4 and IPv6.
func Everything() Prefixes {
	return Prefixes{netip.PrefixFrom(netip.IPv4Unspecified(), 0), netip.PrefixFrom(netip.IPv6Unspecified(), 0)}
}

func covers(outer, inner netip.Prefix) bool {
	return outer.Bits() <= inner.Bits() && outer.Contains(inner.Addr())
}

// NewPrefixes sorts masked prefixes, and drops those that others cover.
func NewPrefixes(list []netip.Prefix) (set Prefixes) {
	for _, p := range slices.SortedFunc(slices.Values(list), Compare) {
		if len(set) == 0 || !covers(set[len(set)-1], p) {
			set = append(set, p)
		}
	}
	return set
}

// Contains reports whether one of the prefixes covers p.
func (s Prefixes) Contains(p netip.Prefix) bool {
	if len(s) > 0 && covers(s[0], p) {
		return true
	}
	i, found := slices.BinarySearchFunc(s, p, Compare)
	return found || i > 0 && covers(s[i-1], p)
}
