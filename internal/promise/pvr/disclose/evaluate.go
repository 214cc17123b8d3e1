package disclose

import (
	"encoding/binary"
	"net/netip"
	"slices"

	"github.com/routeproof/routeproof/internal/promise/pvr/graph"
	"github.com/routeproof/routeproof/internal/promise/route"
	"github.com/routeproof/routeproof/internal/promise/sign"
	"github.com/routeproof/routeproof/internal/promise/wire"
)

// A party is a network's variables in the whole graph, or -1 for those that it lacks.
type party struct {
	asn                 uint32
	input, told, output int
	// rest says that its routes go to the Rest source.
	rest bool
	// explained says that more than the export itself depends on its output.
	explained bool
}

// An evaluator works out the whole graph for one prefix at a time.
type evaluator struct {
	*Elector
	plan    *graph.Plan
	parties []party
	row     graph.Row
	prefix  netip.Prefix
}

func (e *Elector) newEvaluator(networks []uint32) *evaluator {
	plan := e.Policy.Plan
	ev := &evaluator{Elector: e, plan: plan, row: graph.Row{Values: make([]route.Route, len(plan.Vertices))}}
	for _, asn := range networks {
		p := party{asn: asn, input: plan.Find(graph.Input, asn), told: plan.Find(graph.Told, asn), output: plan.Find(graph.Output, asn)}
		p.rest = p.input < 0 && plan.Find(graph.Rest, 0) >= 0
		p.explained = p.output >= 0 && (plan.Vertices[p.output].Shared || plan.Chooses(p.output))
		ev.parties = append(ev.parties, p)
	}
	return ev
}

// run takes each party's input and export, in turn.
func (ev *evaluator) run(prefix netip.Prefix, routes []route.Route) {
	values := ev.row.Values
	ev.prefix, ev.row.Rest = prefix, ev.row.Rest[:0]
	for i, p := range ev.parties {
		input, export := routes[2*i], routes[2*i+1]
		if !input.IsInput(p.asn, ev.Policy.Elector) {
			input = route.Null
		} else if p.rest {
			ev.row.Rest = append(ev.row.Rest, input)
		}
		for at, v := range [...]int{p.input, p.told, p.output} {
			if v >= 0 {
				values[v] = [...]route.Route{input, export, export}[at]
			}
		}
	}
	for _, p := range ev.parties {
		if p.explained {
			values[p.output] = ev.imported(p.asn, values[p.output])
			ev.plan.Explain(p.output, &ev.row, ev.order)
		}
	}
}

// imported returns the input that an export stands for, with the communities that
// its consumer is not told of.
func (ev *evaluator) imported(consumer uint32, export route.Route) route.Route {
	candidates := ev.row.Rest
	if at := slices.IndexFunc(ev.parties, func(p party) bool { return p.asn == export.Neighbour() }); at >= 0 && ev.parties[at].input >= 0 {
		candidates = ev.row.Values[ev.parties[at].input:][:1]
	}
	for _, r := range candidates {
		if ev.members[consumer].view.Tags.Same(r, export) {
			return r
		}
	}
	return export
}

// order is secret, but the same in every commitment, so that repeated disclosures
// do not go through all the routes that a choice could have.
func (ev *evaluator) order(r route.Route) uint64 {
	var buffer [32]byte
	digest := sign.Hash("pvr order", ev.secret[:], wire.AppendUint(wire.AppendBool(wire.AppendPrefix(buffer[:0], ev.prefix), r == route.Null), r.Neighbour()))
	return binary.BigEndian.Uint64(digest[:])
}
