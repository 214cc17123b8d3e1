package graph

import (
	"fmt"
	"math"
	"slices"
	"strings"
)

// A term is the routes of one source that pass some tests.
type term struct {
	source *Vertex
	tests  []*Test
	// slack is how many hops longer than such a route the result may be.
	slack int
}

const anyLength = math.MaxInt32

func (t term) within(o term) bool {
	a, b := t.source, o.source
	return a.Kind == b.Kind && a.Network == b.Network && a.Unchecked == b.Unchecked && slices.Equal(a.Except, b.Except) && imply(t.tests, o.tests)
}

func (t term) String() string {
	var tests []string
	for _, test := range t.tests {
		tests = append(tests, test.String())
	}
	text := "a route " + t.source.Describe()
	if tests != nil {
		text += " with " + strings.Join(tests, " and ")
	}
	return text
}

// A bounds says where a result may come from, and which routes it must measure up
// to. It is exact for an operator over sources, and else permits no less than the graph.
type bounds struct{ may, must []term }

// A side is one of two graphs that are compared.
type side struct {
	*Plan
	path  Path
	known map[int]bounds
}

func (p *Plan) slack(op int) int {
	if f := p.Vertices[op].Func; f == Exists || f == Optional {
		return anyLength
	}
	return p.Vertices[op].Hops
}

// direct has only the feeds from sources.
func (s side) direct(op int) (b bounds, choices []Feed) {
	for _, f := range s.nodes[op].feeds {
		t := term{&s.Vertices[f.From], f.tests, s.slack(op)}
		if t.source.Kind == Choice {
			choices = append(choices, f)
			continue
		}
		if f.offers {
			b.may = append(b.may, t)
		}
		if f.binds {
			b.must = append(b.must, t)
		}
	}
	return b, choices
}

func (s side) bounds(v int) bounds {
	if b, ok := s.known[v]; ok {
		return b
	}
	op := s.path(v)
	b, choices := s.direct(op)
	for _, f := range choices {
		inner, survives := s.bounds(f.From), f.binds
		for _, t := range inner.may {
			survives = survives && imply(t.tests, f.tests)
			b.may = append(b.may, term{t.source, slices.Concat(t.tests, f.tests), 0})
		}
		for i := 0; survives && i < len(inner.must); i++ {
			t := inner.must[i]
			b.must = append(b.must, term{t.source, t.tests, min(t.slack+s.slack(op), anyLength)})
		}
	}
	s.known[v] = b
	return b
}

func (g bounds) differences(p bounds) (list []string) {
	for _, t := range g.may {
		if !slices.ContainsFunc(p.may, t.within) {
			list = append(list, fmt.Sprintf("the graph may export %s, which the promise does not always allow", t))
		}
	}
	for _, t := range p.must {
		slack := math.MaxInt
		for _, o := range g.must {
			if t.within(o) {
				slack = min(slack, o.slack)
			}
		}
		switch {
		case slack <= t.slack:
		case slack > anyLength:
			list = append(list, fmt.Sprintf("the graph may disregard %s, which the promise counts", t))
		case slack == anyLength:
			list = append(list, fmt.Sprintf("beside %s the graph allows a route of any length, and the promise one that is %d hops longer", t, t.slack))
		default:
			list = append(list, fmt.Sprintf("beside %s the graph allows one that is %d hops longer, and the promise %d", t, slack, t.slack))
		}
	}
	return list
}

// Differences says why an output, all of whose graph is seen, may be a route that a
// promise does not permit. If there are none it never is. The rules are sound but
// not complete: a graph that is right for a subtle reason has differences too.
func (p *Plan) Differences(output int, path Path, promise *Plan) []string {
	list := compare(side{p, path, map[int]bounds{}}, output, side{promise, promise.Outside, map[int]bounds{}}, promise.Result())
	slices.Sort(list)
	return slices.Compact(list)
}

// Result is the output of a promise, or -1 if the graph is not a whole one with one
// output and no composite.
func (p *Plan) Result() int {
	result := -1
	for i, v := range p.Vertices {
		switch {
		case v.Kind == Operator && !p.nodes[i].whole, v.Kind != Operator && !v.Kind.IsSource() && len(p.nodes[i].in) != 1, v.Kind == Output && result >= 0:
			return -1
		case v.Kind == Output:
			result = i
		}
	}
	return result
}

func compare(g side, gv int, p side, pv int) []string {
	gop, pop := g.path(gv), p.path(pv)
	promised, wanted := p.direct(pop)
	if len(wanted) == 0 {
		return g.bounds(gv).differences(promised)
	}
	// The shortest of all sources is a result that any nest of plain choices permits.
	if shortest := p.bounds(pv); p.plain(pv) {
		shortest.may = slices.Clone(shortest.may)
		for i := range shortest.may {
			shortest.may[i].slack = 0
		}
		if shortest.must = shortest.may; len(g.bounds(gv).differences(shortest)) == 0 {
			return nil
		}
	}
	// Otherwise the operators and their operands must match one by one.
	own, offered := g.direct(gop)
	list := own.differences(promised)
	for _, want := range wanted {
		i := slices.IndexFunc(offered, func(f Feed) bool {
			return imply(f.tests, want.tests) && imply(want.tests, f.tests) && (!want.binds || f.binds && g.slack(gop) <= p.slack(pop)) &&
				len(compare(g, f.From, p, want.From)) == 0
		})
		if i < 0 {
			list = append(list, fmt.Sprintf("the graph has no step that matches the promise's %s over %s", p.Vertices[pop].Describe(), p.Expression(want.From)))
		} else {
			offered = slices.Delete(offered, i, i+1)
		}
	}
	for _, f := range offered {
		list = append(list, fmt.Sprintf("the promise has no step that matches the graph's %s", g.Expression(f.From)))
	}
	return list
}

// plain reports whether no filter follows a choice, and nothing is measured by exports.
func (s side) plain(v int) bool {
	_, choices := s.direct(s.path(v))
	return s.Vertices[s.path(v)].Func != NoLonger && !slices.ContainsFunc(choices, func(f Feed) bool { return len(f.tests) > 0 || !s.plain(f.From) })
}
