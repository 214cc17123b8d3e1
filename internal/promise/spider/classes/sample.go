package classes

import (
	"fmt"
	"slices"
	"strings"

	"github.com/routeproof/routeproof/internal/promise/route"
)

func (s *survey) conditions(features ...feature) (list []*condition) {
	for i := range s.classes {
		for j := range s.classes[i].conditions {
			if c := &s.classes[i].conditions[j]; slices.Contains(features, c.feature) {
				list = append(list, c)
			}
		}
	}
	return list
}

// sorts groups the values of some conditions by which of them list each, and
// returns every value's first of its sort.
func sorts(conditions []*condition) (firsts []route.Value, firstOf map[route.Value]route.Value) {
	listedBy, order := map[route.Value][]byte{}, []route.Value(nil)
	for i, c := range conditions {
		for _, v := range c.values {
			if listedBy[v] == nil {
				order = append(order, v)
			}
			listedBy[v] = append(listedBy[v], byte(i>>8), byte(i))
		}
	}
	listedBy[route.Value{}] = append(listedBy[route.Value{}], 0) // an own route is like no neighbour's
	bySort, firstOf := map[string]route.Value{}, map[route.Value]route.Value{}
	for _, v := range order {
		if _, seen := bySort[string(listedBy[v])]; !seen {
			bySort[string(listedBy[v])], firsts = v, append(firsts, v)
		}
		firstOf[v] = bySort[string(listedBy[v])]
	}
	return firsts, firstOf
}

func (s *survey) sampleValues() {
	firsts, firstOf := sorts(s.conditions(neighbour, onPath))
	for _, v := range firsts {
		s.neighbours = append(s.neighbours, v[0])
	}
	for v, first := range firstOf {
		s.sortOf[v[0]] = first[0]
	}
	stranger := uint32(1<<32 - 1)
	for _, listed := s.sortOf[stranger]; listed; _, listed = s.sortOf[stranger] {
		stranger--
	}
	s.neighbours = append(s.neighbours, stranger)

	for _, f := range []feature{onPath, community, largeCommunity} {
		firsts, firstOf := sorts(s.conditions(f))
		index := map[route.Value]int{}
		for _, v := range firsts {
			index[v], s.atoms = len(s.atoms), append(s.atoms, atom{feature: f, value: v})
		}
		for _, c := range s.conditions(f) {
			for _, v := range c.values {
				if firstOf[v] == v {
					s.atomsOf[c] = append(s.atomsOf[c], index[v])
				}
			}
		}
	}
	s.lengths = []int{0}
	for _, c := range s.classes {
		s.lengths = append(s.lengths, c.shortest, min(c.longest+1, anyLength))
	}
	s.lengths = slices.Compact(slices.Sorted(slices.Values(s.lengths)))
}

// samplePrefixes relies on any prefix being like the longest listed one that covers it.
func (s *survey) samplePrefixes(scope route.Prefixes, others []route.Prefixes) error {
	sets := slices.Clone(others)
	for _, c := range s.conditions(prefix) {
		sets = append(sets, c.prefixes)
	}
	seen, sort := map[string]bool{}, make([]byte, len(sets))
	for _, listed := range append([]route.Prefixes{scope}, sets...) {
		for _, p := range listed {
			if s.steps += len(sets); s.steps > maxSteps {
				return errTangled
			}
			for i, set := range sets {
				if sort[i] = 0; set.Contains(p) {
					sort[i] = 1
				}
			}
			if scope.Contains(p) && !seen[string(sort)] {
				seen[string(sort)], s.prefixes = true, append(s.prefixes, p)
			}
		}
	}
	return nil
}

// witness describes the route under trial.
func (s *survey) witness() string {
	var facts []string
	switch _, listed := s.sortOf[s.from]; {
	case s.from == 0:
		facts = append(facts, "of the elector's own")
	case listed:
		facts = append(facts, fmt.Sprintf("from AS%d", s.from))
	case len(s.sortOf) > 0:
		facts = append(facts, "from an AS that no class names")
	}
	if len(s.conditions(prefix)) > 0 {
		facts = append(facts, "to "+s.to.String())
	}
	if len(s.lengths) > 2 {
		facts = append(facts, fmt.Sprintf("with a path of length %d", s.length))
	}
	for _, a := range s.atoms {
		with := map[truth]string{yes: "with", no: "without"}[a.state]
		switch {
		case a.state == unknown:
		case a.feature == onPath:
			facts = append(facts, fmt.Sprintf("%s AS%d on the path", with, a.value[0]))
		case a.feature == community:
			facts = append(facts, fmt.Sprintf("%s community %d:%d", with, a.value[0]>>16, a.value[0]&0xffff))
		default:
			facts = append(facts, fmt.Sprintf("%s large community %d:%d:%d", with, a.value[0], a.value[1], a.value[2]))
		}
	}
	if facts == nil {
		return "any route"
	}
	return "a route " + strings.Join(facts, ", ")
}
