package portal

import (
	"net/netip"
	"slices"
	"strings"

	"github.com/routeproof/routeproof/internal/ops/config"
)

// Prefixes are where an account's replies may go.
type Prefixes []config.Prefix

// ParsePrefixes reads a list with commas, semicolons or spaces between.
func ParsePrefixes(text string) (all Prefixes, err error) {
	for _, word := range words(text) {
		var p config.Prefix
		if err := p.UnmarshalText([]byte(word)); err != nil {
			return nil, err
		}
		all = append(all, p)
	}
	return all, nil
}

// words splits a list as people type it.
func words(text string) []string {
	return strings.Fields(strings.NewReplacer(",", " ", ";", " ").Replace(text))
}

func (all Prefixes) String() string {
	texts := make([]string, len(all))
	for i, p := range all {
		texts[i] = p.String()
	}
	return strings.Join(texts, " ")
}

// Cover reports whether p lies wholly inside one of them.
func (all Prefixes) Cover(p netip.Prefix) bool {
	return p.IsValid() && slices.ContainsFunc(all, func(own config.Prefix) bool { return own.Bits() <= p.Bits() && own.Contains(p.Addr()) })
}

// ParseASNs reads a list of AS numbers, written as ParsePrefixes takes its own.
func ParseASNs(text string) (all []uint32, err error) {
	for _, word := range words(text) {
		if strings.EqualFold(word, "as") { // of "AS 64496"
			continue
		}
		var asn config.ASN
		if err := asn.UnmarshalText([]byte(word)); err != nil {
			return nil, err
		}
		all = append(all, uint32(asn))
	}
	return all, nil
}
