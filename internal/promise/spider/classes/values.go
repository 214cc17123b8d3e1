package classes

import (
	"fmt"
	"net/netip"
	"slices"
	"strings"

	"github.com/routeproof/routeproof/internal/ops/config"
	"github.com/routeproof/routeproof/internal/promise/route"
)

// A word is a TOML string or number, trimmed and in lower case.
type word struct{ text string }

func (w *word) UnmarshalText(text []byte) error {
	w.text = strings.ToLower(strings.TrimSpace(string(text)))
	return nil
}

// names resolves what a file says through its groups and prefix sets.
type names struct {
	groups map[string][]word
	sets   map[string][]word
	// used counts list entries after expansion.
	used int
}

// maxEntries is the limit on the entries of all lists together.
const maxEntries = 200_000

func (n *names) use(entries int) error {
	if n.used += entries; n.used > maxEntries {
		return fmt.Errorf("the file's lists have more than %d entries in all, with groups and sets written out; shorten them", maxEntries)
	}
	return nil
}

// expand replaces each name of a list by its members.
func (n *names) expand(words []word, lists map[string][]word) (out []word, err error) {
	for _, w := range words {
		members, named := lists[w.text]
		if !named {
			members = []word{w}
		}
		if err := n.use(len(members)); err != nil {
			return nil, err
		}
		out = append(out, members...)
	}
	return out, nil
}

// networks reads AS numbers and groups, and "self" as 0 where it is allowed.
func (n *names) networks(words []word, self bool) (asns []uint32, err error) {
	if words, err = n.expand(words, n.groups); err != nil {
		return nil, err
	}
	for _, w := range words {
		var asn config.ASN
		if (!self || w.text != "self") && asn.UnmarshalText([]byte(w.text)) != nil {
			return nil, fmt.Errorf("%.60q is neither an AS number nor a name in [groups]", w.text)
		}
		asns = append(asns, uint32(asn))
	}
	return slices.Compact(slices.Sorted(slices.Values(asns))), nil
}

func (n *names) prefixes(words []word) (list []netip.Prefix, err error) {
	if words, err = n.expand(words, n.sets); err != nil {
		return nil, err
	}
	for _, w := range words {
		p, err := config.ParsePrefix(w.text)
		if err != nil && !strings.ContainsAny(w.text, "/.:") {
			return nil, fmt.Errorf("%.60q is neither a prefix nor a name in [prefix_sets]", w.text)
		} else if err != nil {
			return nil, err
		}
		list = append(list, p)
	}
	return slices.Compact(slices.SortedFunc(slices.Values(list), route.Compare)), nil
}

// scope reads prefixes, and is Everything for a key that is left out.
func (n *names) scope(words []word) (route.Prefixes, error) {
	if words == nil {
		return route.Everything(), nil
	}
	list, err := n.prefixes(words)
	if err == nil && len(list) == 0 {
		err = errEmpty
	}
	return route.NewPrefixes(list), err
}

func (n *names) condition(f feature, words []word) (c condition, err error) {
	c.feature = f
	switch f {
	case prefix:
		c.prefixes, err = n.scope(words)
	case neighbour, onPath:
		var asns []uint32
		asns, err = n.networks(words, f == neighbour)
		for _, asn := range asns {
			c.values = append(c.values, route.Value{asn})
		}
	default:
		err = n.use(len(words))
		for i := 0; i < len(words) && err == nil; i++ {
			var v route.Value
			v, err = f.ofValues().ParseCommunity(words[i].text)
			c.values = append(c.values, v)
		}
		c.values = route.NewValues(c.values)
	}
	if err == nil && len(words) == 0 {
		err = errEmpty
	}
	return c, err
}
