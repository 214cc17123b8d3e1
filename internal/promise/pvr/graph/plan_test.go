package graph

import (
	"strings"
	"testing"

	"github.com/routeproof/routeproof/internal/promise/route"
	"github.com/routeproof/routeproof/internal/promise/wire"
)

// sample is minimum(AS1, exists(AS2)) to AS9.
func sample() *Graph {
	g := &Graph{Longest: 5}
	first, second := g.Add(Head{Kind: Input, Network: 1}, Content{}), g.Add(Head{Kind: Input, Network: 2}, Content{})
	choice := g.Add(Head{Kind: Choice}, Content{}, g.Add(Head{Kind: Operator}, Content{Func: Exists}, second))
	g.Add(Head{Kind: Output, Network: 9}, Content{}, g.Add(Head{Kind: Operator}, Content{Func: Minimum}, first, choice))
	return g
}

// An elector can sign any view, and not only those that the compiler makes.
func TestViewsThatAreRefused(t *testing.T) {
	for want, damage := range map[string]func(v []Vertex){
		"has a cycle":                  func(v []Vertex) { v[2].Preds = []int{1, 3} },
		`"exists" cannot lead to "set`: func(v []Vertex) { v[3].Kind = Set },
		`"told to AS1" cannot lead`:    func(v []Vertex) { v[0].Kind = Told },
		`"no_longer" cannot lead`:      func(v []Vertex) { v[2].Func = NoLonger },
		`"from AS1" cannot lead`:       func(v []Vertex) { v[1].Preds = []int{0} },
		"not among its predecessors":   func(v []Vertex) { v[0].Succs = []int{2} },
		"two variables from AS1":       func(v []Vertex) { v[1].Network = 1 },
		"are in two sources":           func(v []Vertex) { v[1].Head = Head{Kind: Rest, Unchecked: true} },
		"read, but not committed":      func([]Vertex) {},
	} {
		g := sample()
		damage(g.Vertices)
		if _, err := NewView(g, 9); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
}

// The paper's bits: the i-th says that some input has at most i hops.
func TestBits(t *testing.T) {
	p, err := NewPlan(sample())
	if err != nil {
		t.Fatal(err)
	}
	for want, r := range map[uint64]route.Route{0: route.Null, 0b111100: route.Via(1, 7), 0b100000: route.Via(1, 1, 1, 1, 1, 1, 7)} {
		row := &Row{Values: []route.Route{r, r, 5: route.Null}}
		if minimum, exists := p.Bits(4, row), p.Bits(2, row); minimum != want || exists != min(want, 1) {
			t.Errorf("%s gives %06b and %b", r, minimum, exists)
		}
	}
}

// FuzzView gives a neighbour any graph and any promise.
func FuzzView(f *testing.F) {
	f.Add(sample().Append(nil), sample().Append(nil), []byte{0, 0})
	f.Fuzz(func(_ *testing.T, shown, promised, changes []byte) {
		a, b := wire.NewReader(shown), wire.NewReader(promised)
		g, promiseGraph := ReadGraph(a, 5), ReadGraph(b, 5)
		if a.End() != nil || b.End() != nil || len(g.Vertices) == 0 {
			return
		}
		for i := range g.Vertices {
			g.Vertices[i].Shared = g.Vertices[i].Kind.HoldsRoute()
		}
		for ; len(changes) >= 2; changes = changes[2:] {
			switch v := &g.Vertices[int(changes[0])%len(g.Vertices)]; changes[1] {
			case 0:
				v.Readable, v.Content = false, Content{}
			case 1:
				v.Complete, v.Preds = false, nil
			default:
				v.Succs = append(v.Succs, int(changes[1])%len(g.Vertices))
			}
		}
		w, err := NewView(g, 9)
		if err != nil {
			return
		}
		w.NewInference().Run(&Claim{Export: route.Via(1, 2), Values: make([]route.Route, len(w.Values))})
		if promise, err := NewPlan(promiseGraph); err == nil && promise.Result() >= 0 && w.Output >= 0 {
			w.Assess(promise, func(d Duty) bool { return len(w.Ways(d)) > 0 })
			w.Expression(w.Output)
		}
	})
}
