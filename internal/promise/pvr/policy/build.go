package policy

import (
	"slices"

	"github.com/routeproof/routeproof/internal/promise/pvr/graph"
)

// A builder turns expressions into vertices. An operator whose operands follow from
// the sources alone is made once. Each use of a choice gets its own variable, and
// so its own copy of all that depends on it: routers choose anew for each neighbour,
// and so no export constrains the explanation of another.
type builder struct {
	*compiler
	*graph.Graph
	places []Place
	// outside leaves out what is inside composites.
	outside bool

	consumer uint32
	// inside is the operator of the composite that is being built, or -1.
	inside     int
	shared     map[site]int
	free       map[int]bool // vertices that depend on a choice
	names      map[string][]int
	composites []composite
	entries    int
}

// A site is a call in the file, within some composite or none.
type site struct {
	call   *expr
	inside int
}

func (c *compiler) newBuilder(outside bool) *builder {
	return &builder{compiler: c, Graph: &graph.Graph{Longest: c.longest}, outside: outside, inside: -1, shared: map[site]int{}, free: map[int]bool{}, names: map[string][]int{}}
}

func (b *builder) add(line int, h graph.Head, c graph.Content, preds ...int) (int, error) {
	if len(b.Vertices) == graph.MaxVertices {
		return 0, errorAt(line, "the graph is too large: it has more than %d vertices; split the promises over several files", graph.MaxVertices)
	}
	v, place := b.Add(h, c, preds...), Place{Line: line, Inside: b.inside}
	if b.free[v] = h.Kind == graph.Choice || h.Kind == graph.Output || slices.ContainsFunc(preds, func(p int) bool { return b.free[p] }); b.free[v] {
		place.consumer = b.consumer
	} else if h.Kind.IsSource() {
		place.Inside = -1
	}
	b.places = append(b.places, place)
	return v, nil
}

func (b *builder) sources(line int, kind graph.Kind, asns ...uint32) (list []int, err error) {
	for _, asn := range asns {
		v := b.Find(kind, asn)
		if v < 0 {
			h := graph.Head{Kind: kind, Network: asn, Unchecked: !slices.Contains(b.Neighbours, asn)}
			if kind == graph.Rest {
				h.Except = append([]uint32{0}, b.named...)
			}
			if v, err = b.add(line, h, graph.Content{}); err != nil {
				return nil, err
			}
		}
		list = append(list, v)
	}
	return list, b.work(line, len(asns))
}

func (b *builder) output(e *expr, consumer uint32) error {
	b.consumer = consumer
	list, err := b.variables(e, graph.Head{Kind: graph.Output, Network: consumer})
	if err == nil && (len(list) != 1 || b.Vertices[list[0]].Kind != graph.Output) {
		return errorAt(e.line, "the graph is ill-typed: a network gets one route, and this is not a choice; put it in minimum(...), exists(...) or the like")
	}
	return err
}

var choice = graph.Head{Kind: graph.Choice}

// variables returns what an expression stands for. If it chooses, its result has that head.
func (b *builder) variables(e *expr, result graph.Head) (list []int, err error) {
	if err := b.work(e.line, 1); err != nil {
		return nil, err
	}
	switch def := b.defined[e.text]; {
	case e.text == "[":
		return b.operands(e, nil)
	case e.call:
		v, err := b.call(e, result)
		return []int{v}, err
	case def != nil:
		if list, err = b.variables(def, result); err != nil {
			return nil, err
		}
		b.name(e.text, list)
		return list, b.work(e.line, len(list))
	case e.text == "self":
		return b.sources(e.line, graph.Input, 0)
	case e.text == "all":
		if list, err = b.sources(e.line, graph.Input, append([]uint32{0}, b.named...)...); err != nil {
			return nil, err
		}
		rest, err := b.sources(e.line, graph.Rest, 0)
		return append(list, rest...), err
	case b.groups[e.text] == nil && !isASN(e.text):
		return nil, errorAt(e.line, "%q is not defined; give an AS number, a group, a name, \"all\" or \"self\"", e.text)
	}
	asns, err := b.networks([]token{e.token}, nil)
	if err != nil {
		return nil, err
	}
	return b.sources(e.line, graph.Input, asns...)
}

// name lets "allow" find variables and their operators.
func (b *builder) name(name string, variables []int) {
	for _, v := range variables {
		for _, at := range append([]int{v}, b.Vertices[v].Preds...) {
			b.nameVertex(name, at)
		}
	}
}

func (b *builder) nameVertex(name string, v int) {
	if at, known := slices.BinarySearch(b.names[name], v); !known {
		b.names[name] = slices.Insert(b.names[name], at, v)
	}
	if b.places[v].Name == "" && !b.Vertices[v].Kind.IsSource() {
		b.places[v].Name = name
	}
}

// operands returns a call's arguments that have no key, and refuses keys that it does not take.
func (b *builder) operands(call *expr, keys []string) (list []int, err error) {
	for i, arg := range call.args {
		if arg.key != "" {
			if !slices.Contains(keys, arg.key) || slices.ContainsFunc(call.args[:i], func(a *expr) bool { return a.key == arg.key }) {
				return nil, errorAt(arg.line, "the graph is ill-typed: %s takes %s, each once, and here is %q", callName(call), listed(keys, "no parameter"), arg.key)
			}
			continue
		}
		more, err := b.variables(arg, choice)
		if err != nil {
			return nil, err
		}
		list = append(list, more...)
	}
	if len(list) == 0 {
		return nil, errorAt(call.line, "the graph is ill-typed: %s has no routes to work on", callName(call))
	}
	return slices.Compact(slices.Sorted(slices.Values(list))), nil
}

func callName(call *expr) string {
	if call.text == "[" {
		return "a list"
	}
	return call.text
}

func (e *expr) argument(key string) *expr {
	if i := slices.IndexFunc(e.args, func(a *expr) bool { return a.key == key }); i >= 0 {
		return e.args[i]
	}
	return nil
}
