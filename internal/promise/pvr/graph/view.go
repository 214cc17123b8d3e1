package graph

import (
	"slices"

	"github.com/routeproof/routeproof/internal/promise/wire"
)

// A View is a graph as one neighbour sees it.
type View struct {
	*Plan
	Neighbour uint32
	// Input, Told and Output are its own variables, or -1.
	Input, Told, Output int
	// Values lists the other variables whose routes it reads.
	Values []int
	// Tags are the communities that it is shown on the routes of others.
	Tags Tags
}

// NewView checks what a neighbour is shown.
func NewView(g *Graph, asn uint32) (*View, error) {
	p, err := NewPlan(g)
	if err != nil {
		return nil, err
	}
	w := &View{Plan: p, Neighbour: asn, Input: g.Find(Input, asn), Told: g.Find(Told, asn), Output: g.Find(Output, asn)}
	for i := range g.Vertices {
		if v := &g.Vertices[i]; v.Readable && v.Kind.HoldsRoute() && !v.OwnedBy(asn) {
			if w.Values = append(w.Values, i); len(w.Values) > MaxValues {
				return nil, fault(i, "AS%d reads more than %d variables of others", asn, MaxValues)
			} else if !v.Shared {
				return nil, fault(i, "a variable is read, but not committed")
			}
		}
	}
	// Its export meets only the filters behind its output. Other routes may meet any.
	behind := p.Behind(w.Output)
	w.Tags = g.Tags(func(v int) bool { return behind[v] || len(w.Values) > 0 })
	return w, nil
}

// Behind marks a vertex and all that are known to lead to it. It takes -1 for none.
func (p *Plan) Behind(v int) []bool {
	marked := make([]bool, len(p.nodes))
	var mark func(int)
	mark = func(v int) {
		if v >= 0 && !marked[v] {
			marked[v] = true
			for _, from := range p.nodes[v].in {
				mark(from)
			}
		}
	}
	mark(v)
	return marked
}

// Signs reports whether a network is seen to take part, so that its routes need
// its signature.
func (p *Plan) Signs(asn uint32) bool {
	i := p.Find(Input, asn)
	return i >= 0 && !p.Vertices[i].Unchecked
}

// A Duty is a network's part in a promise to another: it checks an operator's bit
// for its own route, whenever that reaches the operator.
type Duty struct{ Source, Operator int }

// Duties lists the ones that can be seen, of every network that takes part.
func (p *Plan) Duties() (list []Duty) {
	for _, op := range p.Choosers {
		first := len(list)
		for _, f := range p.nodes[op].feeds {
			if v, d := &p.Vertices[f.From], (Duty{f.From, op}); f.binds && v.Kind.IsSource() && !v.Unchecked && !slices.Contains(list[first:], d) {
				list = append(list, d)
			}
		}
	}
	return list
}

// Ways encodes a duty by IDs. Two networks get the same bytes only if they see the
// route reach the operator by the same filters.
func (p *Plan) Ways(d Duty) []byte {
	id := func(out []byte, v int) []byte { return wire.AppendUint(out, p.Vertices[v].ID) }
	var ways []string
	for _, f := range p.nodes[d.Operator].feeds {
		if f.From == d.Source {
			ways = append(ways, string(wire.AppendList(nil, f.Via, id)))
		}
	}
	slices.Sort(ways)
	return wire.AppendList(id(id(nil, d.Source), d.Operator), ways, wire.AppendBlob[string])
}
