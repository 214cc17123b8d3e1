package review

import (
	"cmp"
	"fmt"
	"slices"

	"github.com/routeproof/routeproof/internal/promise/pvr/graph"
)

// A Lesson is all that a neighbour learns beyond BGP and its promise. Every bit that
// it is shown follows from this, its own routes, and the graph being followed.
type Lesson struct {
	Network uint32 `json:"network"`
	// Graph has the pieces that it sees, with "?" where it sees no further.
	Graph []string `json:"graph"`
	// Routes are the variables that it reads, for each prefix that it announces, is
	// given or watches.
	Routes []Route `json:"routes"`
	// Communities are those that it is told a route had when the elector received it.
	Communities []string `json:"communities,omitempty"`
	// Announcements says that it is shown producers' signed announcements of the routes
	// that it gets or reads: their time, their number, and the size of their batch. If
	// there are Communities, these show all that the producer attached.
	Announcements bool `json:"announcements"`
	// Checkers are the networks that it is shown to check their routes for its promise.
	Checkers []uint32 `json:"checkers,omitempty"`
	// Shared are its own variables that it is told another network reads.
	Shared []string `json:"read_by_others,omitempty"`
}

// A Route is a variable whose AS path, or lack of one, a neighbour is shown.
type Route struct {
	Variable string `json:"variable"`
	// Needed says that the neighbour's own promise cannot be verified without it.
	Needed bool `json:"needed"`
	// Vertex is its index in the view.
	Vertex int `json:"-"`
}

func (s Subject) lesson() Lesson {
	w := s.View
	l := Lesson{Network: w.Neighbour, Graph: s.pieces(), Routes: []Route{}, Communities: w.Tags.Words()}
	quoted := w.Output >= 0 || w.Told >= 0
	for _, v := range w.Values {
		l.Routes = append(l.Routes, Route{s.variable(v), s.needs(v), v})
		quoted = quoted || w.Vertices[v].Kind == graph.Choice || w.Vertices[v].Kind == graph.Input
	}
	slices.SortStableFunc(l.Routes, func(a, b Route) int { return cmp.Compare(a.Variable, b.Variable) })
	l.Announcements, l.Checkers = quoted, s.Checkers
	for _, v := range []int{w.Input, w.Told, w.Output} {
		if v >= 0 && w.Vertices[v].Shared {
			l.Shared = append(l.Shared, w.Vertices[v].Describe())
		}
	}
	return l
}

// needs reports whether the promise would lack a value, were a variable not read.
func (s Subject) needs(v int) bool {
	if s.Promise == nil {
		return false
	}
	g := &graph.Graph{Longest: s.View.Longest, Vertices: slices.Clone(s.View.Vertices)}
	g.Vertices[v].Readable, g.Vertices[v].Shared = false, false
	without, err := graph.NewView(g, s.View.Neighbour)
	return err == nil && len(without.Assess(s.Promise, func(graph.Duty) bool { return true }).Unread) > len(s.Assessment.Unread)
}

func (s Subject) variable(v int) string {
	switch vertex := &s.View.Vertices[v]; {
	case vertex.Kind != graph.Choice:
		return "the route " + vertex.Describe()
	case s.Policy == nil:
		return "the choice of " + s.View.Expression(v)
	}
	place, expression := s.Policy.Places[s.Origin[v]], s.Policy.Plan.Expression(s.Origin[v])
	return fmt.Sprintf("%s = %s (line %d)", place.Name, expression, place.Line)
}

// pieces words each vertex that leads to no other in sight, and the inside of each composite.
func (s Subject) pieces() []string {
	w, list := s.View, []string{}
	leads := make([]bool, len(w.Vertices))
	for v, vertex := range w.Vertices {
		for i, from := range w.In(v) {
			if leads[from] = true; i > 0 && vertex.Kind != graph.Operator {
				list = append(list, fmt.Sprintf("%s is, inside, %s", w.Expression(v), w.Expression(from)))
			}
		}
	}
	for v, vertex := range w.Vertices {
		switch {
		case leads[v]:
		case vertex.Kind.IsSource():
			list = append(list, "a variable "+vertex.Describe())
		case vertex.Kind == graph.Output:
			list = append(list, w.Expression(v)+" "+vertex.Describe())
		default:
			list = append(list, w.Expression(v))
		}
	}
	slices.Sort(list)
	return list
}
