package classes

import (
	"errors"
	"fmt"
	"net/netip"
	"slices"

	"github.com/routeproof/routeproof/internal/promise/mtt"
	"github.com/routeproof/routeproof/internal/promise/route"
)

// A survey proves that classes divide all routes, by trying one route of each
// sort that their conditions can tell apart. A route's neighbour, prefix and
// length are picked from samples; the rest is yes or no, and is searched.
type survey struct {
	classes Classes
	steps   int

	neighbours []uint32
	prefixes   []netip.Prefix
	lengths    []int
	atoms      []atom
	atomsOf    map[*condition][]int

	// sortOf maps a listed neighbour to the sample that stands for it. Any other
	// is like the last sample.
	sortOf map[uint32]uint32
	// The classes that hold some route from a sample neighbour, or to a sample prefix.
	byNeighbour map[uint32]mtt.Set
	byPrefix    map[netip.Prefix]mtt.Set

	// The route under trial.
	from   uint32
	to     netip.Prefix
	length int
}

// An atom is an AS on the path or a community, and whether the route has it.
type atom struct {
	feature feature
	value   route.Value
	state   truth
}

type truth uint8

const (
	unknown truth = iota
	no
	yes
)

// maxSteps bounds a survey to about a second, whoever wrote the classes.
const maxSteps = 30_000_000

var errTangled = errors.New("the classes have too many combinations to check; use fewer distinct lists, or an otherwise class")

// newSurvey checks the routes to prefixes in scope. Its sample prefixes also tell
// the other sets apart.
func newSurvey(classes Classes, scope route.Prefixes, others []route.Prefixes) (*survey, error) {
	s := &survey{
		classes: classes, atomsOf: map[*condition][]int{}, sortOf: map[uint32]uint32{},
		byNeighbour: map[uint32]mtt.Set{}, byPrefix: map[netip.Prefix]mtt.Set{},
	}
	s.sampleValues()
	if err := s.samplePrefixes(scope, others); err != nil {
		return nil, err
	}
	for _, s.from = range s.neighbours {
		for _, s.to = range s.prefixes {
			for _, s.length = range s.lengths {
				if s.from == 0 && s.length > 0 {
					break // a network's own route has no path
				}
				if err := s.search(); err != nil {
					return nil, err
				}
			}
		}
	}
	return s, nil
}

// finds says whether the route under trial has one of a condition's values, or
// else which atom would help to tell.
func (s *survey) finds(c *condition) (t truth, open int) {
	s.steps += 1 + len(s.atomsOf[c])
	switch {
	case c.feature == prefix && c.prefixes.Contains(s.to), c.feature <= onPath && c.values.Has(route.Value{s.from}):
		return yes, 0
	case c.feature == prefix, c.feature == neighbour:
		return no, 0
	}
	t = no
	for _, i := range s.atomsOf[c] {
		if s.atoms[i].state == yes {
			return yes, 0
		} else if s.atoms[i].state == unknown && t == no {
			t, open = unknown, i
		}
	}
	return t, open
}

func (s *survey) holds(c *Class) (t truth, open int) {
	if s.steps++; s.length < c.shortest || s.length > c.longest {
		return no, 0
	}
	t = yes
	for i := range c.conditions {
		switch found, atom := s.finds(&c.conditions[i]); {
		case found == unknown && t == yes:
			t, open = unknown, atom
		case found != unknown && (found == yes) == c.conditions[i].not:
			return no, 0
		}
	}
	return t, open
}

func (s *survey) search() error {
	if s.steps > maxSteps {
		return errTangled
	}
	for _, otherwise := range [...]bool{false, true} {
		var holder *Class
		for i := range s.classes {
			if s.classes[i].otherwise != otherwise {
				continue
			}
			switch t, open := s.holds(&s.classes[i]); {
			case t == unknown:
				return s.branch(&s.atoms[open])
			case t == yes && holder != nil:
				return fmt.Errorf("classes %q and %q overlap: both hold %s; narrow one of them, as with a not_ condition", holder.Name, s.classes[i].Name, s.witness())
			case t == yes:
				holder = &s.classes[i]
			}
		}
		if holder != nil {
			var one mtt.Set
			one.Add(holder.Number)
			s.byNeighbour[s.from], s.byPrefix[s.to] = s.byNeighbour[s.from].Or(one), s.byPrefix[s.to].Or(one)
			return nil
		}
	}
	return fmt.Errorf("no class holds %s; widen a class, or add one with otherwise = true", s.witness())
}

func (s *survey) branch(a *atom) error {
	for _, a.state = range [...]truth{no, yes} {
		if err := s.search(); err != nil {
			return err
		}
	}
	a.state = unknown
	return nil
}

// sample returns the sample neighbour that stands for an AS.
func (s *survey) sample(asn uint32) uint32 {
	if sample, listed := s.sortOf[asn]; listed {
		return sample
	}
	return s.neighbours[len(s.neighbours)-1]
}

// view returns what a producer needs: the classes that its routes can fall in,
// without their names and without what they say of neighbours.
func (s *survey) view(producer uint32) (view Classes) {
	for number := range s.byNeighbour[s.sample(producer)].All() {
		c := s.classes[number]
		c.Name = ""
		c.conditions = slices.DeleteFunc(slices.Clone(c.conditions), func(c condition) bool {
			return c.feature == neighbour || c.feature == onPath && c.finds(netip.Prefix{}, route.Via(producer))
		})
		view = append(view, c)
	}
	return view
}
