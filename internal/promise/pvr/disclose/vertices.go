package disclose

import (
	"cmp"
	"encoding/binary"
	"fmt"
	"slices"

	"github.com/routeproof/routeproof/internal/promise/mtt"
	"github.com/routeproof/routeproof/internal/promise/pvr/graph"
	"github.com/routeproof/routeproof/internal/promise/wire"
)

// factsOf lists what a graph, or a view of one, says of its vertices.
func factsOf(g *graph.Graph) (facts []fact) {
	for _, v := range g.Vertices {
		facts = append(facts, fact{partKey(v.ID, head), v.AppendHead(nil)})
		if v.Complete {
			var ids []int
			for _, p := range v.Preds {
				ids = append(ids, g.Vertices[p].ID)
			}
			slices.Sort(ids)
			facts = append(facts, fact{partKey(v.ID, predecessors), wire.AppendList(nil, ids, wire.AppendUint[int])})
		}
		if v.Readable {
			facts = append(facts, fact{partKey(v.ID, content), v.AppendContent(nil)})
		}
		for _, s := range v.Succs {
			facts = append(facts, fact{key: successorKey(v.ID, g.Vertices[s].ID)})
		}
	}
	return facts
}

func (f fact) word() uint32 { return binary.BigEndian.Uint32(f.key.Addr().AsSlice()) }

func (f fact) id() int { return int(f.word() >> (32 - idBits)) }

// graphOf undoes factsOf, for facts in the order of their keys. It also returns the
// roots of networks' duties.
func graphOf(facts []fact, longest int) (g *graph.Graph, duties map[uint32]mtt.Label, err error) {
	g, duties = &graph.Graph{Longest: longest}, map[uint32]mtt.Label{}
	index := map[int]int{}
	for _, f := range facts {
		if f.key == partKey(f.id(), head) {
			index[f.id()], g.Vertices = len(g.Vertices), append(g.Vertices, graph.Vertex{ID: f.id()})
		}
	}
	if len(g.Vertices) > graph.MaxVertices {
		return nil, nil, fmt.Errorf("the graph has more than %d vertices", graph.MaxVertices)
	}
	budget := graph.MaxEntries
	for _, f := range facts {
		r := wire.NewReader(f.body)
		find := func(id int) int {
			if _, seen := index[id]; !seen {
				r.Fail("it names a vertex that is not shown")
			}
			return index[id]
		}
		if f.key == dutiesKey(f.word()) {
			duties[f.word()] = r.Hash()
		} else if at, next := find(f.id()), int(f.word()>>(32-2*idBits-partBits))&(1<<idBits-1); r.Err() == nil {
			switch v := &g.Vertices[at]; f.key {
			case partKey(v.ID, head):
				v.Head = graph.ReadHead(r)
			case partKey(v.ID, predecessors):
				v.Complete = true
				v.Preds = wire.Ascending(r, graph.MaxVertices, func(r *wire.Reader) int { return find(r.Int(1 << idBits)) }, cmp.Compare[int])
			case partKey(v.ID, content):
				v.ReadContent(r, &budget)
			case successorKey(v.ID, next):
				v.Succs = append(v.Succs, find(next))
			default:
				r.Fail("%w", errFact)
			}
		}
		if err := r.End(); err != nil {
			return nil, nil, fmt.Errorf("a fact about the graph is malformed: %w", err)
		}
	}
	return g, duties, nil
}

// dutyFact is a duty's entry in the tree of its network's duties.
func dutyFact(p *graph.Plan, d graph.Duty) fact {
	return fact{bitsKey(p.Vertices[d.Operator].ID<<partBits|int(p.Vertices[d.Source].Kind), idBits+partBits), p.Ways(d)}
}

// ownDuties lists every duty that a neighbour finds in its view.
func ownDuties(w *graph.View) (facts []fact) {
	for _, d := range w.Duties() {
		if w.Vertices[d.Source].Network == w.Neighbour {
			facts = append(facts, dutyFact(w.Plan, d))
		}
	}
	return facts
}
