// Package graph holds route-flow graphs: what they permit, what a neighbour sees
// of one, and what it can conclude from that. It has no cryptography.
package graph

import (
	"fmt"
	"strings"
)

// The limits on a graph.
const (
	MaxVertices = 512
	// MaxFeeds bounds the ways from a source to an operator, over the whole graph.
	MaxFeeds = 4096
	// MaxDepth bounds the operators on one way from a source to an output.
	MaxDepth = 16
	// MaxLongest bounds Graph.Longest, so that an operator's bits fit in a word.
	MaxLongest = 63
	// MaxValues bounds the variables of others that one network may read.
	MaxValues = 64
	// MaxEntries bounds the values in all of a graph's tests.
	MaxEntries = 20_000
)

// A Kind is a sort of variable, or Operator.
type Kind uint8

// The kinds. The first three are sources, which no operator computes.
const (
	Input  Kind = iota // the route from Network, or the elector's own for 0
	Rest               // the routes from every network that has no Input
	Told               // the route that Network is given
	Set                // the routes that pass a filter
	Choice             // one route or none, inside the graph
	Output             // a choice that goes to Network
	Operator
)

// IsSource reports whether the variable comes from BGP.
func (k Kind) IsSource() bool { return k <= Told }

// HoldsRoute reports whether the variable is one route or none, which can be read.
func (k Kind) HoldsRoute() bool { return k == Input || k == Told || k == Choice || k == Output }

// A Func is what an operator computes. All but Filter choose one of their operands'
// routes, and leave the elector free among those that qualify.
type Func uint8

// The functions.
const (
	Filter   Func = iota // keeps the routes that pass its tests
	Minimum              // a shortest route
	Within               // a route at most Hops longer than the shortest
	Exists               // any route, if there is one
	Optional             // any route, or none
	NoLonger             // a route no longer than any of its Told operands
)

var funcNames = [...]string{"filter", "minimum", "within", "exists", "optional", "no_longer"}

func (f Func) String() string { return funcNames[f] }

// Head is what anybody knows who sees a vertex at all.
type Head struct {
	Kind    Kind
	Network uint32
	// Unchecked marks a source whose network takes no part, so that its routes are
	// on the elector's word.
	Unchecked bool
	// Except lists, in order, the networks whose routes Rest does not hold.
	Except []uint32
}

// Content is what the right to read adds, beside what is committed for each prefix.
type Content struct {
	Func  Func
	Hops  int
	Tests []Test
	// Shared says that a variable is read by a network other than its own. Its route
	// is then in each commitment, so that all readers are shown the same.
	Shared bool
}

// A Vertex is a variable or an operator, as far as it is seen.
type Vertex struct {
	// ID names the vertex among neighbours. It says nothing of other vertices.
	ID int
	Head
	Readable bool
	Content
	// Preds is every predecessor if Complete, and else empty.
	Preds    []int
	Complete bool
	// Succs are the successors that are seen, and never claim to be all. The last
	// operator inside a composite has the composite's result here, but is not among
	// that variable's Preds.
	Succs []int
}

// OwnedBy reports whether BGP itself shows the variable to a network.
func (v *Vertex) OwnedBy(asn uint32) bool {
	return v.Network == asn && (v.Kind == Input || v.Kind == Told || v.Kind == Output)
}

// Describe words what is seen of a vertex.
func (v *Vertex) Describe() string {
	switch {
	case v.Kind == Input && v.Network == 0:
		return "from the elector itself"
	case v.Kind == Input:
		return fmt.Sprintf("from AS%d", v.Network)
	case v.Kind == Rest:
		return "from anybody else"
	case v.Kind == Told:
		return fmt.Sprintf("told to AS%d", v.Network)
	case v.Kind == Output:
		return fmt.Sprintf("to AS%d", v.Network)
	case v.Kind == Set:
		return "set of routes"
	case v.Kind == Choice:
		return "chosen route"
	case !v.Readable:
		return "unknown operator"
	case len(v.Arguments()) > 0:
		return fmt.Sprintf("%s(%s)", v.Func, strings.Join(v.Arguments(), ", "))
	}
	return v.Func.String()
}

// Arguments words an operator's parameters as a policy file has them.
func (c *Content) Arguments() (list []string) {
	if c.Func == Within {
		list = append(list, fmt.Sprintf("hops = %d", c.Hops))
	}
	for _, t := range c.Tests {
		list = append(list, t.String())
	}
	return list
}

// A Graph is an elector's whole graph, a promise, or what one neighbour sees.
// Edges are indexes of Vertices.
type Graph struct {
	// Longest is the length from which on paths count as equally long.
	Longest  int
	Vertices []Vertex
}

// Add appends a vertex of a whole graph, joins it to its predecessors, and returns
// its index.
func (g *Graph) Add(h Head, c Content, preds ...int) int {
	at := len(g.Vertices)
	g.Vertices = append(g.Vertices, Vertex{ID: at, Head: h, Readable: true, Content: c, Preds: preds, Complete: true})
	for _, p := range preds {
		g.Vertices[p].Succs = append(g.Vertices[p].Succs, at)
	}
	return at
}

// Find returns a network's vertex of a kind, or -1.
func (g *Graph) Find(kind Kind, asn uint32) int {
	for i := range g.Vertices {
		if v := &g.Vertices[i]; v.Kind == kind && v.Network == asn {
			return i
		}
	}
	return -1
}
