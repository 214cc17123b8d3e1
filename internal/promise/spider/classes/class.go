// Package classes holds what an elector promises: indifference classes of routes,
// and for each consumer a partial order over them and the null route.
package classes

import (
	"net/netip"

	"github.com/routeproof/routeproof/internal/promise/mtt"
	"github.com/routeproof/routeproof/internal/promise/route"
)

const (
	// MaxClasses is the limit on classes, after splitting by length.
	MaxClasses = mtt.MaxWidth - 1
	// Null is the number of the null route's class. It has no bit in the tree.
	Null = MaxClasses
	// anyLength is longer than any path.
	anyLength = route.MaxSize
)

// A feature is something about a route that a condition can ask for.
type feature uint8

const (
	neighbour feature = iota
	onPath
	community
	largeCommunity
	prefix
)

// ofValues is what the values of any feature but prefix are. A neighbour's is an AS, as on the path.
func (f feature) ofValues() route.Feature { return route.Feature(max(f, onPath) - onPath) }

// A condition holds if the route has any of the values, or with not, none of them.
type condition struct {
	feature  feature
	not      bool
	values   route.Values
	prefixes route.Prefixes
}

func (c *condition) finds(p netip.Prefix, r route.Route) bool {
	switch c.feature {
	case neighbour:
		return c.values.Has(route.Value{r.Neighbour()})
	case prefix:
		return c.prefixes.Contains(p)
	}
	return r.HasAny(c.feature.ofValues(), c.values)
}

// A Class is routes among which the elector promises no preference.
type Class struct {
	// Number is the class's bit in the tree.
	Number int
	// Name is empty in what a producer is given.
	Name string

	// otherwise makes the class take only what no ordinary class takes.
	otherwise         bool
	shortest, longest int
	conditions        []condition
}

func (c *Class) meets(p netip.Prefix, r route.Route) bool {
	for i := range c.conditions {
		if c.conditions[i].finds(p, r) == c.conditions[i].not {
			return false
		}
	}
	return true
}

// Classes divide routes, so that each is in exactly one.
type Classes []Class

// Of returns the number of the class of a route as the elector received it, or
// Null for the null route. It fails only for a route outside the scope, or one
// that a producer's classes were not meant for.
func (cs Classes) Of(p netip.Prefix, r route.Route) (number int, ok bool) {
	if r == route.Null {
		return Null, true
	}
	length := r.Length()
	for _, otherwise := range [...]bool{false, true} {
		for i := range cs {
			if c := &cs[i]; length <= c.longest && length >= c.shortest && c.otherwise == otherwise && c.meets(p, r) {
				return c.Number, true
			}
		}
	}
	return 0, false
}

// Name returns the name of a class, where all classes are known.
func (cs Classes) Name(number int) string {
	if number == Null {
		return "null"
	}
	return cs[number].Name
}

func (cs Classes) ask(f feature, test func(*condition) bool) bool {
	for i := range cs {
		for j := range cs[i].conditions {
			if c := &cs[i].conditions[j]; c.feature == f && test(c) {
				return true
			}
		}
	}
	return false
}

// ReadTags reports whether a route's communities can decide its class.
func (cs Classes) ReadTags() bool {
	always := func(*condition) bool { return true }
	return cs.ask(community, always) || cs.ask(largeCommunity, always)
}

// Reduce drops the communities that no class names. The route's class stays the same.
func (cs Classes) Reduce(r route.Route) route.Route {
	return r.Keep(func(f route.Feature, v route.Value) bool {
		return cs.ask(onPath+feature(f), func(c *condition) bool { return c.values.Has(v) })
	})
}
