package graph

import (
	"fmt"
	"slices"
	"strings"

	"github.com/routeproof/routeproof/internal/promise/route"
)

// A Test passes a route that has any of the values, or with Not, none of them.
type Test struct {
	Feature route.Feature
	Not     bool
	Values  route.Values
}

func passes(tests []*Test, r route.Route) bool {
	for _, t := range tests {
		if r.HasAny(t.Feature, t.Values) == t.Not {
			return false
		}
	}
	return r != route.Null
}

// implies reports whether every route that passes t passes other.
func (t *Test) implies(other *Test) bool {
	few, many := t, other
	if t.Not {
		few, many = other, t
	}
	return t.Feature == other.Feature && t.Not == other.Not && len(few.Values) <= len(many.Values) &&
		!slices.ContainsFunc(few.Values, func(v route.Value) bool { return !many.Values.Has(v) })
}

// imply reports whether one of the tests implies each of the others.
func imply(tests, others []*Test) bool {
	return !slices.ContainsFunc(others, func(o *Test) bool {
		return !slices.ContainsFunc(tests, func(t *Test) bool { return t.implies(o) })
	})
}

// Words returns the values as a policy file has them.
func (t *Test) Words() (words []string) {
	for _, v := range t.Values {
		words = append(words, [...]string{fmt.Sprint(v[0]), fmt.Sprintf("%d:%d", v[0]>>16, v[0]&0xffff), fmt.Sprintf("%d:%d:%d", v[0], v[1], v[2])}[t.Feature])
	}
	return words
}

func (t *Test) String() string {
	key, values := t.Feature.String(), strings.Join(t.Words(), ", ")
	if t.Not {
		key = "not_" + key
	}
	if len(t.Values) > 1 {
		values = "[" + values + "]"
	}
	return key + " = " + values
}

// Tags are the communities that some filters ask about.
type Tags struct{ small, large Test }

func (ts *Tags) of(f route.Feature) *Test {
	return [...]*Test{route.Community: &ts.small, route.LargeCommunity: &ts.large}[f]
}

func (ts *Tags) add(t *Test) {
	if to := ts.of(t.Feature); to != nil {
		to.Feature, to.Values = t.Feature, route.NewValues(append(to.Values, t.Values...))
	}
}

// Any reports whether there is one.
func (ts *Tags) Any() bool { return len(ts.small.Values)+len(ts.large.Values) > 0 }

// Words lists them.
func (ts *Tags) Words() []string { return append(ts.small.Words(), ts.large.Words()...) }

// Reduce drops every other community from a route.
func (ts *Tags) Reduce(r route.Route) route.Route {
	if !ts.Any() {
		return r.With("")
	}
	return r.Keep(func(f route.Feature, v route.Value) bool { return ts.of(f).Values.Has(v) })
}

// Same reports whether two routes differ at most in other communities.
func (ts *Tags) Same(a, b route.Route) bool {
	return a == b || a.Neighbour() == b.Neighbour() && route.SamePath(a, b) && ts.Reduce(a).Tags() == ts.Reduce(b).Tags()
}

// Tags returns the communities that the filters among some vertices ask about.
func (g *Graph) Tags(among func(v int) bool) (ts Tags) {
	for i := range g.Vertices {
		for t := range g.Vertices[i].Tests {
			if among(i) {
				ts.add(&g.Vertices[i].Tests[t])
			}
		}
	}
	return ts
}
