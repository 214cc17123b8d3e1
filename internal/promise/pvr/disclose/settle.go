package disclose

import (
	"net/netip"
	"slices"

	"github.com/routeproof/routeproof/internal/promise/pvr/graph"
	"github.com/routeproof/routeproof/internal/promise/route"
	"github.com/routeproof/routeproof/internal/promise/vpref"
)

// Settle picks, among the routes that stood in the window, ones in which no
// neighbour will find a breach. It judges them by the neighbours' own inference.
func (e *Elector) Settle(p netip.Prefix, choices []vpref.Choice) error {
	if !e.Policy.Scope.Contains(p) {
		return nil
	}
	s, err := e.settlerFor(choices)
	if err != nil {
		return err
	}
	defer e.settlers.Put(s)

	for i, c := range choices {
		s.routes[2*i], s.routes[2*i+1] = c.Inputs[0], c.Exports[0]
	}
	if s.run(p, s.routes); !slices.ContainsFunc(s.judges, s.objects) {
		return nil
	}
	// One change of route changes every export, so trying all combinations would soon
	// be too slow. Only exports that bear on another's promise need that.
	s.searched = append(s.searched[:0], choices...)
	for i, c := range choices {
		switch party := s.parties[i]; {
		case s.apart(party):
			s.searched[i].Exports = c.Exports[:1]
		case party.output < 0:
			// It is only compared with, so the longest binds least.
			s.searched[i].Exports = []route.Route{slices.MaxFunc(c.Exports, func(a, b route.Route) int { return span(a) - span(b) })}
		}
	}
	if err := vpref.Search(s.searched, func([]vpref.Choice) bool { return s.keeps(p, choices) }); err != nil {
		return err
	}
	for i, c := range choices {
		at := slices.Index(c.Exports, s.routes[2*i+1])
		c.Exports[0], c.Exports[at] = c.Exports[at], c.Exports[0]
	}
	return nil
}

func span(r route.Route) int {
	if r == route.Null {
		return route.MaxSize
	}
	return r.Length()
}

// A settler is Settle's working memory. Its first parties are those of the choices,
// and the rest have no routes.
type settler struct {
	*evaluator
	judges   []judge
	searched []vpref.Choice
	routes   []route.Route
	picks    []int
}

// A judge stands for the neighbour that is the at-th party.
type judge struct {
	terms     *Terms
	inference *graph.Inference
	origin    []int
	at        int
}

func (e *Elector) settlerFor(choices []vpref.Choice) (*settler, error) {
	if s, ok := e.settlers.Get().(*settler); ok && slices.EqualFunc(s.parties[:len(s.picks)], choices, func(p party, c vpref.Choice) bool { return p.asn == c.Neighbour }) {
		return s, nil
	}
	s, networks := &settler{picks: make([]int, len(choices))}, []uint32{}
	for _, c := range choices {
		networks = append(networks, c.Neighbour)
	}
	for _, asn := range e.Policy.Neighbours {
		t, err := e.Terms(asn)
		if err != nil {
			return nil, err
		}
		if !slices.Contains(networks, asn) {
			networks = append(networks, asn)
		}
		s.judges = append(s.judges, judge{t, t.View.NewInference(), e.members[asn].origin, slices.Index(networks, asn)})
	}
	s.evaluator, s.routes = e.newEvaluator(networks), make([]route.Route, 2*len(networks))
	return s, nil
}

// apart reports whether a party's export concerns nobody else.
func (s *settler) apart(p party) bool {
	return p.told < 0 && (p.output < 0 || !s.plan.Vertices[p.output].Shared)
}

// keeps takes the search's routes, and moves each party that is apart on to its next
// export for as long as it objects.
func (s *settler) keeps(p netip.Prefix, choices []vpref.Choice) bool {
	clear(s.picks)
	for i, c := range s.searched {
		s.routes[2*i], s.routes[2*i+1] = c.Inputs[0], c.Exports[0]
	}
	for {
		s.run(p, s.routes)
		objected, moved := false, false
		for _, j := range s.judges {
			if !s.objects(j) {
				continue
			}
			if objected = true; j.at < len(choices) && s.apart(s.parties[j.at]) && s.picks[j.at]+1 < len(choices[j.at].Exports) {
				s.picks[j.at], moved = s.picks[j.at]+1, true
			}
		}
		if !moved {
			return !objected
		}
		for i, pick := range s.picks {
			if pick > 0 {
				s.routes[2*i+1] = choices[i].Exports[pick]
			}
		}
	}
}

func (s *settler) objects(j judge) bool {
	c, made := j.terms.claim(s.prefix, s.routes[2*j.at], s.routes[2*j.at+1])
	if !made {
		return false
	}
	w := j.terms.View
	for _, v := range w.Values {
		c.Values = append(c.Values, w.Tags.Reduce(s.row.Values[j.origin[v]]))
	}
	j.inference.Run(&c.Claim)
	return len(j.inference.Strays) > 0 || slices.ContainsFunc(w.Choosers, func(op int) bool {
		due, bits := j.inference.Due[op], s.plan.Bits(j.origin[op], &s.row)
		return due.Ones&^bits|due.Zeros&bits != 0
	})
}
