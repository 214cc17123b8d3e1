package graph

import (
	"fmt"
	"slices"

	"github.com/routeproof/routeproof/internal/promise/route"
)

// A Feed is one way by which a source or a choice reaches an operator.
type Feed struct {
	From int
	// Via lists the filters and their sets on the way, from From on.
	Via   []int
	tests []*Test
	// offers says that the operator may choose the route, and binds that it must
	// choose one that is short enough beside it.
	offers, binds bool
}

type node struct {
	// in has the predecessors that are known: Preds, then any from Succs. For a
	// variable these are its operators: a composite, then what is inside it.
	in []int
	// feeds are an operator's, as far as they are seen; whole says that they are all.
	feeds []Feed
	whole bool
	// size counts the feeds with every choice written out.
	size, depth int
	state       uint8
}

// A Plan is a graph that is acyclic, well typed and within the limits.
type Plan struct {
	*Graph
	nodes []node
	// Choosers lists the readable operators that have bits, in order.
	Choosers []int
}

// A Fault is what is wrong with a graph, and where.
type Fault struct {
	Vertex int
	Text   string
}

func (f *Fault) Error() string { return f.Text }

func fault(v int, format string, args ...any) error { return &Fault{v, fmt.Sprintf(format, args...)} }

// NewPlan checks a graph, which may be an adversary's. Its error is a *Fault.
func NewPlan(g *Graph) (*Plan, error) {
	p := &Plan{Graph: g, nodes: make([]node, len(g.Vertices))}
	for i, v := range g.Vertices {
		p.nodes[i].in = slices.Clone(v.Preds)
	}
	for i, v := range g.Vertices {
		for _, s := range v.Succs {
			if to := &p.nodes[s]; !slices.Contains(to.in, i) {
				if to.in = append(to.in, i); g.Vertices[s].Kind == Operator && g.Vertices[s].Complete {
					return nil, fault(s, "an operator has an operand that is not among its predecessors")
				}
			}
		}
	}
	total := 0
	for i, v := range g.Vertices {
		if err := p.visit(i); err != nil {
			return nil, err
		}
		if total += len(p.nodes[i].feeds); total > MaxFeeds {
			return nil, tooManyFeeds(i)
		}
		if p.Width(i) > 0 {
			p.Choosers = append(p.Choosers, i)
		}
		if v.Kind.IsSource() || v.Kind == Output {
			if g.Find(v.Kind, v.Network) != i {
				return nil, fault(i, "there are two variables %s", v.Describe())
			}
		}
		if rest := g.Find(Rest, 0); v.Kind == Input && rest >= 0 && p.admits(rest, v.Network) {
			return nil, fault(i, "the routes %s are in two sources", v.Describe())
		}
	}
	return p, nil
}

func tooManyFeeds(v int) error {
	return fault(v, "the graph is too large: routes reach operators by more than %d ways", MaxFeeds)
}

func (p *Plan) visit(i int) error {
	const entered, done = 1, 2
	n := &p.nodes[i]
	switch n.state {
	case entered:
		return fault(i, "the graph has a cycle")
	case done:
		return nil
	}
	n.state = entered
	for _, from := range n.in {
		if err := p.visit(from); err != nil {
			return err
		}
		if !p.fits(from, i) {
			return fault(i, "the graph is ill-typed: %q cannot lead to %q", p.Vertices[from].Describe(), p.Vertices[i].Describe())
		}
		n.depth, n.size = max(n.depth, p.nodes[from].depth), n.size+p.nodes[from].size
	}
	switch kind := p.Vertices[i].Kind; {
	case kind.IsSource():
		n.size = 1
	case kind == Set && len(n.in) > 1, kind != Operator && len(n.in) > 2:
		return fault(i, "the graph is ill-typed: too many operators compute one variable")
	case n.size > MaxFeeds:
		return tooManyFeeds(i)
	case kind == Operator:
		if n.depth++; n.depth > MaxDepth {
			return fault(i, "the graph is too large: a route passes more than %d operators", MaxDepth)
		}
		p.gather(i)
	}
	n.state, n.size = done, max(n.size, 1)
	return nil
}

// fits reports whether an edge is well typed, as far as its ends are seen.
func (p *Plan) fits(from, to int) bool {
	a, b := &p.Vertices[from], &p.Vertices[to]
	if b.Kind == Operator {
		return a.Kind != Operator && a.Kind != Output && (a.Kind != Told || !b.Readable || b.Func == NoLonger)
	}
	return a.Kind == Operator && !b.Kind.IsSource() &&
		(!a.Readable || (a.Func == Filter) == (b.Kind == Set) && (a.Func != NoLonger || b.Kind == Output))
}

func (p *Plan) gather(op int) {
	n, v := &p.nodes[op], &p.Vertices[op]
	if !v.Readable {
		return
	}
	n.whole = v.Complete
	for _, from := range n.in {
		if p.Vertices[from].Kind != Set {
			n.feeds = append(n.feeds, Feed{From: from})
			continue
		}
		filters := p.nodes[from].in
		if n.whole = n.whole && len(filters) == 1 && p.nodes[filters[0]].whole; len(filters) == 1 {
			for _, f := range p.nodes[filters[0]].feeds {
				n.feeds = append(n.feeds, Feed{From: f.From, Via: slices.Concat(f.Via, []int{filters[0], from}), tests: slices.Clip(f.tests)})
			}
		}
	}
	for i := range n.feeds {
		f := &n.feeds[i]
		for t := range v.Tests {
			f.tests = append(f.tests, &v.Tests[t])
		}
		f.offers = p.Vertices[f.From].Kind != Told
		f.binds = v.Func != Optional && (v.Func != NoLonger || !f.offers)
	}
}

// In lists the predecessors that are known, from either end of their edges.
func (p *Plan) In(v int) []int { return p.nodes[v].in }

// admits reports whether a source holds the routes of a network.
func (p *Plan) admits(source int, asn uint32) bool {
	v := &p.Vertices[source]
	if v.Kind == Rest {
		_, named := slices.BinarySearch(v.Except, asn)
		return !named
	}
	return v.Kind == Input && v.Network == asn
}

// Width is the number of bits that an operator commits to for each prefix. Bit i
// says that a route which binds it has at most i hops, and the last that there is one.
func (p *Plan) Width(op int) int {
	switch v := &p.Vertices[op]; {
	case v.Kind != Operator || !v.Readable || v.Func == Filter || v.Func == Optional:
		return 0
	case v.Func == Exists:
		return 1
	}
	return p.Longest + 1
}

// none is the rank of no route.
func (p *Plan) none() int { return p.Longest + 1 }

// rank is a route's length, as far as lengths are told apart.
func (p *Plan) rank(r route.Route) int {
	if r == route.Null {
		return p.none()
	}
	return min(r.Length(), p.Longest)
}

// floor is the least rank that may bind an operator whose result has some rank.
func (p *Plan) floor(op, rank int) int {
	switch v := &p.Vertices[op]; {
	case v.Func == Optional:
		return 0
	case rank == p.none():
		return rank
	case v.Func == Exists:
		return 0
	default:
		return max(rank-v.Hops, 0)
	}
}

func lowBits(n int) uint64 { return 1<<n - 1 }
