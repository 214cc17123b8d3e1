package policy

import (
	"slices"

	"github.com/routeproof/routeproof/internal/promise/pvr/graph"
)

// composite makes the operator that "as" declares, and beside it the inside, which
// computes the same variable. From outside it cannot be told from a plain operator.
func (b *builder) composite(e *expr, result graph.Head) (int, error) {
	as := e.argument("as")
	if len(e.args) != 2 || as == nil || e.argument("") == nil {
		return 0, errorAt(e.line, "the graph is ill-typed: write composite(INSIDE, as = WHAT_OTHERS_SEE)")
	}
	outer, _ := b.resolve(as)
	inner, names := b.resolve(e.argument(""))
	if b.inside >= 0 || outer.text == "composite" || inner.text == "composite" {
		return 0, errorAt(e.line, "the graph is ill-typed: a composite cannot hold another")
	}
	for _, part := range []*expr{outer, inner} {
		if !part.call || part.text == "[" || part.text == "filter" {
			return 0, errorAt(part.line, "the graph is ill-typed: both sides of a composite must choose a route, with minimum(...), exists(...) or the like")
		}
	}
	v, err := b.call(outer, result)
	if err != nil {
		return 0, err
	}
	op := b.Vertices[v].Preds[0]
	if b.free[op] {
		return 0, errorAt(as.line, "the graph is ill-typed: \"as\" takes one choice among sources and filters; move the other choices inside")
	}
	if b.outside {
		return v, nil
	}

	b.inside = op
	last, err := b.operator(inner, result)
	if b.inside = -1; err != nil {
		return 0, err
	}
	b.Vertices[last].Succs = append(b.Vertices[last].Succs, v)
	for _, name := range slices.Backward(names) {
		b.nameVertex(name, last)
	}

	declared := b.newBuilder(true)
	if err := declared.output(outer, b.consumer); err != nil {
		return 0, err
	}
	plan, err := declared.plan()
	b.composites = append(b.composites, composite{e.line, v, plan})
	return v, err
}

// resolve follows names to what they stand for.
func (b *builder) resolve(e *expr) (*expr, []string) {
	var names []string
	for !e.call && b.defined[e.text] != nil {
		names, e = append(names, e.text), b.defined[e.text]
	}
	return e, names
}
