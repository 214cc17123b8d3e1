package graph

import (
	"slices"

	"github.com/routeproof/routeproof/internal/promise/route"
)

// A Row is a whole graph's variables for one prefix.
type Row struct {
	// Values has the route of each variable that holds one, by vertex.
	Values []route.Route
	// Rest has the routes of the Rest source.
	Rest []route.Route
}

// routes lists what a feed may carry, before its filters.
func (p *Plan) routes(f *Feed, row *Row) []route.Route {
	if p.Vertices[f.From].Kind == Rest {
		return row.Rest
	}
	return row.Values[f.From : f.From+1]
}

// least is the rank of the shortest route that binds an operator.
func (p *Plan) least(op int, row *Row, sourcesOnly bool) int {
	least, feeds := p.none(), p.nodes[op].feeds
	for i := range feeds {
		if f := &feeds[i]; f.binds && (!sourcesOnly || p.Vertices[f.From].Kind != Choice) {
			for _, r := range p.routes(f, row) {
				if passes(f.tests, r) {
					least = min(least, p.rank(r))
				}
			}
		}
	}
	return least
}

// Bits returns an operator's evidence.
func (p *Plan) Bits(op int, row *Row) uint64 {
	least, width := p.least(op, row, false), p.Width(op)
	if least == p.none() {
		return 0
	}
	return lowBits(width) &^ lowBits(min(least, width-1))
}

// Chooses reports whether there is a Choice behind an output, for Explain to fill.
func (p *Plan) Chooses(output int) bool {
	return slices.ContainsFunc(p.nodes[output].in, func(op int) bool {
		return slices.ContainsFunc(p.nodes[op].feeds, func(f Feed) bool { return p.Vertices[f.From].Kind == Choice })
	})
}

// Explain fills in the choices behind an output, since routers tell only what they
// exported. If any values lead to that route it finds such. Among equally good
// ones it takes the export itself, and else the first by order, which should be
// unpredictable so that a value says nothing of those that were passed over.
func (p *Plan) Explain(output int, row *Row, order func(route.Route) uint64) {
	s := search{Plan: p, row: row, export: row.Values[output], order: order, inside: true}
	if !s.permits(s.operator(output), s.export) {
		// An elector that departs from a composite's inside may yet keep to its outside.
		s.inside, s.known = false, nil
	}
	s.assign(output, s.export)
}

type search struct {
	*Plan
	row    *Row
	export route.Route
	order  func(route.Route) uint64
	inside bool
	known  map[int][]route.Route
}

func (s *search) operator(v int) int {
	if in := s.nodes[v].in; s.inside {
		return in[len(in)-1]
	}
	return s.nodes[v].in[0]
}

// carries lists what may come by a feed. The export counts as coming from its
// source even if that has just replaced it, as the signature behind it is checked apart.
func (s *search) carries(f *Feed) []route.Route {
	if s.Vertices[f.From].Kind == Choice {
		return s.options(f.From)
	}
	list := s.routes(f, s.row)
	if s.export != route.Null && s.admits(f.From, s.export.Neighbour()) && !slices.Contains(list, s.export) {
		list = append(slices.Clip(list), s.export)
	}
	return list
}

// options lists the values that a choice can have. There is always one.
func (s *search) options(choice int) []route.Route {
	if list, ok := s.known[choice]; ok {
		return list
	}
	op, list := s.operator(choice), []route.Route{route.Null}
	for _, f := range s.nodes[op].feeds {
		for _, r := range s.carries(&f) {
			if passes(f.tests, r) && !slices.Contains(list, r) {
				list = append(list, r)
			}
		}
	}
	list = slices.DeleteFunc(list, func(r route.Route) bool { return !s.allows(op, r) })
	if s.known == nil {
		s.known = map[int][]route.Route{}
	}
	s.known[choice] = list
	return list
}

func (s *search) harmless(f *Feed, r route.Route, floor int) bool {
	return !f.binds || !passes(f.tests, r) || s.rank(r) >= floor
}

// allows reports whether nothing need bind an operator to a shorter route than r.
func (s *search) allows(op int, r route.Route) bool {
	floor := s.floor(op, s.rank(r))
	return s.least(op, s.row, true) >= floor && !slices.ContainsFunc(s.nodes[op].feeds, func(f Feed) bool {
		return s.Vertices[f.From].Kind == Choice &&
			!slices.ContainsFunc(s.options(f.From), func(x route.Route) bool { return s.harmless(&f, x, floor) })
	})
}

func (s *search) permits(op int, r route.Route) bool {
	return s.allows(op, r) && (r == route.Null || slices.ContainsFunc(s.nodes[op].feeds, func(f Feed) bool {
		return f.offers && passes(f.tests, r) && slices.Contains(s.carries(&f), r)
	}))
}

// assign sets a variable and the choices behind it. Every choice that can have r
// gets it, which is harmless to r, so one of them supplies r if any can.
func (s *search) assign(v int, r route.Route) {
	s.row.Values[v] = r
	for _, op := range s.nodes[v].in {
		floor := s.floor(op, s.rank(r))
		for _, f := range s.nodes[op].feeds {
			if s.Vertices[f.From].Kind != Choice {
				continue
			}
			var best route.Route
			var bestScore uint64
			for i, x := range s.options(f.From) {
				score := s.order(x) >> 3
				for bit, good := range [...]bool{x == s.export, x == r, s.harmless(&f, x, floor)} {
					if !good {
						score |= 1 << (61 + bit)
					}
				}
				if i == 0 || score < bestScore {
					best, bestScore = x, score
				}
			}
			s.assign(f.From, best)
		}
	}
}
