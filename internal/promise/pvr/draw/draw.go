// Package draw draws a route-flow graph, or a neighbour's view of one, as DOT or SVG.
package draw

import (
	"cmp"
	"fmt"
	"slices"

	"github.com/routeproof/routeproof/internal/promise/pvr/graph"
	"github.com/routeproof/routeproof/internal/promise/pvr/policy"
)

// A style says how much of a vertex is seen.
type style int

const (
	plain style = iota
	operator
	inner
	own
	revealed
	unread
)

var styles = [...]struct {
	fill, stroke, legend string
	dashed               bool
}{
	plain:    {"#ffffff", "#57606a", "variable", false},
	operator: {"#ddebfb", "#1f5fa8", "operator", false},
	inner:    {"#ece2fa", "#6f42c1", "inside a composite", false},
	own:      {"#dcf5e3", "#1a7f37", "its own route", false},
	revealed: {"#ffe9b8", "#9a6700", "route revealed beyond BGP", false},
	unread:   {"#f6f8fa", "#6e7781", "seen, but not read", true},
}

type node struct {
	lines    []string
	style    style
	operator bool
}

type edge struct {
	from, to int
	// dashed marks the edge from the inside of a composite to its result.
	dashed bool
}

// A Picture is a graph that is ready to be drawn.
type Picture struct {
	title string
	nodes []node
	edges []edge
}

const longestLine = 44

// newPicture puts the vertices in an order that follows from what is drawn alone.
func newPicture(title string, p *graph.Plan, describe func(v int, n *node)) *Picture {
	order, keys := make([]int, len(p.Vertices)), make([]string, len(p.Vertices))
	for v := range order {
		order[v], keys[v] = v, p.Vertices[v].Describe()+" "+p.Expression(v)
	}
	slices.SortStableFunc(order, func(a, b int) int {
		return cmp.Or(cmp.Compare(p.Vertices[a].Kind, p.Vertices[b].Kind), cmp.Compare(keys[a], keys[b]))
	})
	pic := &Picture{title: title}
	for at, v := range order {
		vertex := &p.Vertices[v]
		n := node{lines: []string{vertex.Describe()}, operator: vertex.Kind == graph.Operator}
		if n.operator && vertex.Readable {
			n.lines, n.style = append([]string{vertex.Func.String()}, vertex.Arguments()...), operator
		}
		if vertex.Unchecked {
			n.lines = append(n.lines, "unchecked")
		}
		describe(v, &n)
		for i, line := range n.lines {
			if len(line) > longestLine {
				n.lines[i] = line[:longestLine-3] + "..."
			}
		}
		pic.nodes = append(pic.nodes, n)
		for i, from := range p.In(v) {
			pic.edges = append(pic.edges, edge{slices.Index(order, from), at, i > 0 && !n.operator})
		}
	}
	slices.SortFunc(pic.edges, func(a, b edge) int { return cmp.Or(a.to-b.to, a.from-b.from) })
	return pic
}

// Whole is the elector's own picture, with the names of its file.
func Whole(p *policy.Policy) *Picture {
	return newPicture(fmt.Sprintf("AS%d's whole graph", p.Elector), p.Plan, func(v int, n *node) {
		place, vertex := p.Places[v], &p.Plan.Vertices[v]
		if place.Name != "" && (vertex.Kind == graph.Set || vertex.Kind == graph.Choice) {
			n.lines[0] = place.Name
		}
		if vertex.Shared {
			n.style = revealed
		} else if place.Inside >= 0 {
			n.style = inner
		}
	})
}

// Seen is a neighbour's picture. It has nothing that is not in the neighbour's terms.
func Seen(elector uint32, w *graph.View) *Picture {
	return newPicture(fmt.Sprintf("AS%d's graph, as AS%d sees it", elector, w.Neighbour), w.Plan, func(v int, n *node) {
		switch vertex := &w.Vertices[v]; {
		case vertex.OwnedBy(w.Neighbour):
			n.style = own
		case !vertex.Readable:
			n.style = unread
		case !n.operator:
			n.style = revealed
		}
		if n.operator && !w.Vertices[v].Complete {
			n.lines = append(n.lines, "may have other operands")
		}
	})
}
