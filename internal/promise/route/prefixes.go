package route

import (
	"fmt"
	"net/netip"
	"slices"
	"strings"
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

// ParsePrefix reads an IPv4 or IPv6 prefix as a user types it.
func ParsePrefix(text string) (netip.Prefix, error) {
	p, err := netip.ParsePrefix(strings.TrimSpace(text))
	switch {
	case err != nil:
		return p, fmt.Errorf("%.60q is not a prefix such as \"198.51.100.0/24\" or \"2001:db8::/32\"", text)
	case p != p.Masked():
		return p, fmt.Errorf("%q has host bits set; did you mean \"%s\"?", text, p.Masked())
	}
	return p, nil
}
