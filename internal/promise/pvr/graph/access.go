package graph

import (
	"cmp"
	"slices"
)

// A Right is a set of a vertex's three parts.
type Right uint8

// The rights.
const (
	// Predecessors shows all of them, and so the heads of those vertices.
	Predecessors Right = 1 << iota
	// Successors shows the edges to vertices that are seen anyway.
	Successors
	// Read shows an operator's function and opens its bits, or a variable's route.
	Read
)

// Access is each network's rights, by vertex.
type Access map[uint32]map[int]Right

// Grant adds rights.
func (a Access) Grant(asn uint32, v int, r Right) {
	if a[asn] == nil {
		a[asn] = map[int]Right{}
	}
	a[asn][v] |= r
}

// Share marks the variables that somebody other than their network reads.
func (g *Graph) Share(a Access) {
	for asn, rights := range a {
		for i, r := range rights {
			if v := &g.Vertices[i]; r&Read != 0 && v.Kind.HoldsRoute() && !v.OwnedBy(asn) {
				v.Shared = true
			}
		}
	}
}

// Rights returns what a network sees of a whole graph: an entry for each vertex
// that is not hidden. It always reads its own output. It sees its own sources only
// where they bear on something else that it sees, or others read them.
func (g *Graph) Rights(a Access, asn uint32) map[int]Right {
	rights := map[int]Right{}
	add := func(i int, r Right) {
		v := &g.Vertices[i]
		if v.Kind == Set || v.Kind == Rest {
			r &^= Read
		}
		if rights[i] |= r; r&Predecessors != 0 {
			for _, p := range v.Preds {
				rights[p] |= 0
			}
		}
	}
	for i, r := range a[asn] {
		add(i, r)
	}
	if out := g.Find(Output, asn); out >= 0 {
		add(out, Read|Predecessors)
	}
	seen := func(i int) bool { _, ok := rights[i]; return ok }
	for i := range g.Vertices {
		if v := &g.Vertices[i]; v.Kind.IsSource() && v.OwnedBy(asn) && (v.Shared || seen(i) || slices.ContainsFunc(v.Succs, seen)) {
			add(i, Read|Successors)
		}
	}
	return rights
}

// Restrict returns the part of a whole graph that some rights show, in the order
// of the IDs, and the index that each of its vertices has in the whole.
func (g *Graph) Restrict(rights map[int]Right) (part *Graph, origin []int) {
	for i := range rights {
		origin = append(origin, i)
	}
	slices.SortFunc(origin, func(a, b int) int { return cmp.Compare(g.Vertices[a].ID, g.Vertices[b].ID) })
	seen := func(list []int) (out []int) {
		for at, i := range origin {
			if slices.Contains(list, i) {
				out = append(out, at)
			}
		}
		return out
	}
	part = &Graph{Longest: g.Longest}
	for _, i := range origin {
		whole := &g.Vertices[i]
		v := Vertex{ID: whole.ID, Head: whole.Head, Readable: rights[i]&Read != 0, Complete: rights[i]&Predecessors != 0}
		if v.Readable {
			v.Content = whole.Content
		}
		if v.Complete {
			v.Preds = seen(whole.Preds)
		}
		if rights[i]&Successors != 0 {
			v.Succs = seen(whole.Succs)
		}
		part.Vertices = append(part.Vertices, v)
	}
	return part, origin
}
