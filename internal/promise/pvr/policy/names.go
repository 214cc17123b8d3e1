package policy

import (
	"maps"
	"slices"

	"github.com/routeproof/routeproof/internal/ops/config"
	"github.com/routeproof/routeproof/internal/promise/pvr/graph"
)

// networks resolves AS numbers and groups. A group holds only AS numbers.
func (f *file) networks(list []token, all []uint32) (asns []uint32, err error) {
	seen := map[string]bool{}
	for _, t := range list {
		if seen[t.text] {
			continue
		}
		seen[t.text] = true
		members, isGroup := f.groups[t.text]
		if all != nil && (t.text == "all" || t.text == "others") {
			asns = append(asns, all...)
			continue
		} else if !isGroup {
			members = []token{t}
		}
		if err := f.work(t.line, len(members)); err != nil {
			return nil, err
		}
		for _, m := range members {
			var asn config.ASN
			switch {
			case asn.UnmarshalText([]byte(m.text)) == nil:
				asns = append(asns, uint32(asn))
			case isGroup:
				return nil, errorAt(m.line, "%q is not an AS number, and a group holds nothing else", m.text)
			default:
				return nil, errorAt(m.line, "%q is neither an AS number nor a group", m.text)
			}
		}
	}
	return slices.Compact(slices.Sorted(slices.Values(asns))), nil
}

// census finds every network that stands in the file as a neighbour. A number in a
// filter is not one, and nor are the members of a group that only filters use.
type census struct {
	*file
	line   map[uint32]int
	opened map[string]bool
}

func (c census) word(t token) {
	var asn config.ASN
	if asn.UnmarshalText([]byte(t.text)) == nil && c.line[uint32(asn)] == 0 {
		c.line[uint32(asn)] = t.line
	} else if members := c.groups[t.text]; members != nil && !c.opened[t.text] {
		c.opened[t.text] = true
		c.words(members)
	}
}

func (c census) words(list []token) {
	for _, t := range list {
		c.word(t)
	}
}

func (c census) exprs(list ...*expr) {
	for _, e := range list {
		if e.key == "" || e.key == "as" || e.key == "than" {
			c.word(e.token)
			c.exprs(e.args...)
		}
	}
}

// neighbours returns the networks that the file names, and those of them that take part.
func (f *file) neighbours(elector uint32) (named, checked []uint32, err error) {
	c := census{f, map[uint32]int{}, map[string]bool{}}
	c.words(slices.Concat(f.settings["neighbours"], f.settings["unchecked"]))
	for _, name := range f.order {
		c.exprs(f.defined[name.text])
	}
	for _, cl := range slices.Concat(f.exports, f.promises) {
		c.exprs(cl.what...)
		c.words(cl.whom)
	}
	if line := c.line[elector]; line != 0 {
		return nil, nil, errorAt(line, "the elector, AS%d, stands as its own neighbour; write \"self\" for its own routes", elector)
	}
	if named = slices.Sorted(maps.Keys(c.line)); len(named) > graph.MaxVertices {
		return nil, nil, errorAt(c.line[named[graph.MaxVertices]], "the graph is too large: it has more than %d neighbours", graph.MaxVertices)
	}
	if _, err := f.networks(f.settings["neighbours"], nil); err != nil {
		return nil, nil, err
	}
	unchecked, err := f.networks(f.settings["unchecked"], nil)
	return named, slices.DeleteFunc(slices.Clone(named), func(asn uint32) bool { return slices.Contains(unchecked, asn) }), err
}
