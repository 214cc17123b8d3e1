package policy

import (
	"errors"
	"maps"
	"slices"

	"github.com/routeproof/routeproof/internal/promise/pvr/graph"
)

const walk = graph.Predecessors | graph.Successors

// grant fills in the access policy, and checks every neighbour's view.
func (c *compiler) grant() error {
	needed := false
	for _, list := range c.allows {
		if len(list) == 1 && list[0].text == "needed" {
			needed = true
		} else if err := c.allow(list); err != nil {
			return err
		}
	}
	if needed {
		// What one consumer needs must not change how another is judged.
		var grants []Grant
		for _, asn := range slices.Sorted(maps.Keys(c.Promises)) {
			_, more := c.Needs(asn)
			grants = append(grants, more...)
		}
		for _, g := range grants {
			c.Access.Grant(g.Network, g.Vertex, g.Right)
		}
	}
	c.Plan.Share(c.Access)
	for _, asn := range c.Neighbours {
		if _, origin, err := c.View(asn); err != nil {
			if f := new(graph.Fault); errors.As(err, &f) {
				f.Vertex = origin[f.Vertex]
			}
			return c.whole.locate(err)
		}
	}
	return nil
}

// A Grant is a right of a network on a vertex of the whole graph.
type Grant struct {
	Network uint32
	Vertex  int
	Right   graph.Right
}

// Needs returns what a consumer's promise needs, and the rights that give all of it
// but the values. It goes inside the composites that the consumer may read there.
func (p *Policy) Needs(consumer uint32) (n *graph.Needs, grants []Grant) {
	n = p.Plan.Needs(p.Plan.Find(graph.Output, consumer), func(v int) int {
		if op := p.Plan.Inside(v); p.Access[consumer][op]&graph.Read != 0 {
			return op
		}
		return p.Plan.Outside(v)
	})
	add := func(asn uint32, rights map[int]graph.Right) {
		for _, v := range slices.Sorted(maps.Keys(rights)) {
			grants = append(grants, Grant{asn, v, rights[v]})
		}
	}
	add(consumer, n.Rights)
	for _, d := range n.Duties {
		add(p.Plan.Vertices[d.Source].Network, p.Plan.DutyRights(d))
	}
	return n, grants
}

func isRight(e *expr) bool { return !e.call && slices.Contains(rightWords, e.text) }

// allow reads "NETWORKS RIGHTS TARGETS".
func (c *compiler) allow(list []*expr) error {
	line, first := list[0].line, slices.IndexFunc(list, isRight)
	end := first + slices.IndexFunc(list[max(first, 0):], func(e *expr) bool { return !isRight(e) })
	if first < 1 || end <= first {
		return errorAt(line, "write \"allow needed\", or \"allow NETWORKS RIGHT NAMES\" with the rights %s", listed(rightWords, ""))
	}
	who, err := words(slices.DeleteFunc(slices.Clone(list[:first]), func(e *expr) bool { return e.text == "to" }))
	if err != nil {
		return err
	}
	asns, err := c.networks(who, c.Neighbours)
	if err != nil {
		return err
	}
	for _, target := range list[end:] {
		vertices, err := c.target(target)
		if err != nil {
			return err
		}
		for _, asn := range asns {
			if !slices.Contains(c.Neighbours, asn) {
				return errorAt(line, "AS%d takes no part; add it to \"neighbours\", and not to \"unchecked\"", asn)
			}
			for _, right := range list[first:end] {
				if err := c.give(asn, right.text, target, c.narrow(vertices, asn)); err != nil {
					return err
				}
			}
		}
	}
	return nil
}

// target finds a name's vertices, a network's input, or with to(...) what it is given.
func (c *compiler) target(e *expr) (vertices []int, err error) {
	if c.defined[e.text] != nil && !e.call {
		vertices = c.whole.names[e.text]
	} else {
		list, kinds := []*expr{e}, []graph.Kind{graph.Input}
		if e.call && e.text == "to" {
			list, kinds = e.args, []graph.Kind{graph.Output, graph.Told}
		}
		tokens, err := words(list)
		if err != nil {
			return nil, err
		}
		if len(tokens) == 1 && !isASN(tokens[0].text) && c.groups[tokens[0].text] == nil && tokens[0].text != "all" {
			return nil, errorAt(e.line, "%q is not defined; give a name, a network for its input, or to(NETWORK)", tokens[0].text)
		}
		asns, err := c.networks(tokens, c.named)
		if err != nil {
			return nil, err
		}
		for i, v := range c.Plan.Vertices {
			if slices.Contains(kinds, v.Kind) && slices.Contains(asns, v.Network) {
				vertices = append(vertices, i)
			}
		}
	}
	if len(vertices) == 0 {
		return nil, errorAt(e.line, "%q is no part of the graph that is exported, so there is nothing to allow", e.text)
	}
	return vertices, nil
}

// narrow picks among a name's copies: those outside composites if there are any,
// and those made for the network itself if there are any.
func (c *compiler) narrow(vertices []int, asn uint32) []int {
	has := func(test func(Place) bool) bool {
		return slices.ContainsFunc(vertices, func(v int) bool { return test(c.Places[v]) })
	}
	if has(func(p Place) bool { return p.Inside < 0 }) {
		vertices = slices.DeleteFunc(slices.Clone(vertices), func(v int) bool { return c.Places[v].Inside >= 0 })
	}
	if has(func(p Place) bool { return p.consumer == asn }) {
		vertices = slices.DeleteFunc(slices.Clone(vertices), func(v int) bool { return c.Places[v].consumer != 0 && c.Places[v].consumer != asn })
	}
	return vertices
}

func (c *compiler) give(asn uint32, right string, target *expr, vertices []int) error {
	given := false
	grant := func(v int, r graph.Right) { c.Access.Grant(asn, v, r); given = true }
	for _, v := range vertices {
		switch kind := c.Plan.Vertices[v].Kind; {
		case right == "read" && kind == graph.Operator, right == "value" && kind.HoldsRoute():
			grant(v, graph.Read)
		case right == "walk":
			grant(v, walk)
		case right == "predecessors":
			grant(v, graph.Predecessors)
		case right == "successors":
			grant(v, graph.Successors)
		case right == "inside" && kind != graph.Operator && len(c.Plan.In(v)) == 2:
			for inner, behind := range c.Plan.Behind(v) {
				if behind && c.Plan.Vertices[inner].Kind == graph.Operator {
					grant(inner, walk|graph.Read)
				} else if behind && !c.Plan.Vertices[inner].Kind.IsSource() {
					grant(inner, walk)
				}
			}
		}
	}
	if !given {
		return errorAt(target.line, "the graph is ill-typed: %q does not apply to %q; %s", right, target.text, map[string]string{
			"read":   "it is for operators, and \"value\" is for routes",
			"value":  "it is for a variable with one route, so name a filter's inputs or a choice",
			"inside": "it is for composites",
		}[right])
	}
	return c.work(target.line, len(vertices))
}
