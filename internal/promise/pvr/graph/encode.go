package graph

import (
	"cmp"
	"slices"

	"github.com/routeproof/routeproof/internal/promise/route"
	"github.com/routeproof/routeproof/internal/promise/wire"
)

// AppendHead encodes a head.
func (h *Head) AppendHead(out []byte) []byte {
	out = wire.AppendBool(wire.AppendUint(wire.AppendUint(out, h.Kind), h.Network), h.Unchecked)
	return wire.AppendList(out, h.Except, wire.AppendUint[uint32])
}

// ReadHead reads what AppendHead wrote.
func ReadHead(r *wire.Reader) Head {
	h := Head{Kind(r.Int(int(Operator))), r.Uint32(), r.Bool(), wire.Ascending(r, MaxVertices, (*wire.Reader).Uint32, cmp.Compare[uint32])}
	owned := h.Kind == Told || h.Kind == Output || h.Kind == Input && h.Network != 0
	if owned == (h.Network == 0) || h.Kind != Rest && h.Except != nil || h.Unchecked && !h.Kind.IsSource() || h.Kind.IsSource() && !owned && !h.Unchecked {
		r.Fail("a vertex has fields that do not fit its kind")
	}
	return h
}

// AppendContent encodes a vertex's content.
func (v *Vertex) AppendContent(out []byte) []byte {
	if v.Kind != Operator {
		return wire.AppendBool(out, v.Shared)
	}
	return wire.AppendList(wire.AppendUint(wire.AppendUint(out, v.Func), v.Hops), v.Tests, func(out []byte, t Test) []byte {
		return t.Feature.AppendValues(wire.AppendBool(wire.AppendUint(out, t.Feature), t.Not), t.Values)
	})
}

// ReadContent reads what AppendContent wrote. It takes the tests' values off a
// budget, which starts at MaxEntries.
func (v *Vertex) ReadContent(r *wire.Reader, budget *int) {
	if v.Readable = true; v.Kind != Operator {
		if v.Shared = r.Bool(); v.Shared && !v.Kind.HoldsRoute() {
			r.Fail("a set of routes is said to be read")
		}
		return
	}
	v.Func, v.Hops = Func(r.Int(int(NoLonger))), r.Int(MaxLongest)
	v.Tests = wire.List(r, 2*int(route.LargeCommunity+1), func(r *wire.Reader) Test {
		t := Test{Feature: route.Feature(r.Int(int(route.LargeCommunity))), Not: r.Bool()}
		t.Values = t.Feature.ReadValues(r, budget)
		return t
	})
	if (v.Func == Filter) == (len(v.Tests) == 0) || v.Func != Within && v.Hops != 0 {
		r.Fail("an operator has parameters that do not fit its function")
	}
}

// Append encodes a whole graph in which each vertex comes after its predecessors.
// It leaves out the edges from inside composites.
func (g *Graph) Append(out []byte) []byte {
	return wire.AppendList(out, g.Vertices, func(out []byte, v Vertex) []byte {
		return wire.AppendList(v.AppendContent(v.AppendHead(out)), slices.Sorted(slices.Values(v.Preds)), wire.AppendUint[int])
	})
}

// ReadGraph reads what Graph.Append wrote.
func ReadGraph(r *wire.Reader, longest int) *Graph {
	g, budget := &Graph{Longest: longest}, MaxEntries
	for n := r.Int(MaxVertices); n > 0 && r.Err() == nil; n-- {
		v := Vertex{Head: ReadHead(r)}
		v.ReadContent(r, &budget)
		preds := wire.Ascending(r, len(g.Vertices), func(r *wire.Reader) int { return r.Int(len(g.Vertices) - 1) }, cmp.Compare[int])
		g.Add(v.Head, v.Content, preds...)
	}
	return g
}
