// Package review says, before anything runs, whether each promise of a policy can be
// relied on, and what each neighbour learns. It reads the very terms that they get.
package review

import (
	"fmt"
	"slices"

	"github.com/routeproof/routeproof/internal/promise/plural"
	"github.com/routeproof/routeproof/internal/promise/pvr/disclose"
	"github.com/routeproof/routeproof/internal/promise/pvr/graph"
	"github.com/routeproof/routeproof/internal/promise/pvr/policy"
	"github.com/routeproof/routeproof/internal/promise/sign"
)

// A Report is the outcome of a review.
type Report struct {
	Elector uint32 `json:"elector"`
	// OK says that every promise is implemented and verifiable.
	OK       bool      `json:"ok"`
	Promises []Promise `json:"promises"`
	Learns   []Lesson  `json:"learns"`
}

// A Promise is the verdict on one consumer's.
type Promise struct {
	To      uint32 `json:"to"`
	Promise string `json:"promise"`
	// Graph is what the consumer sees of how its route is chosen.
	Graph      string `json:"visible_graph"`
	Implements bool   `json:"implements"`
	Verifiable bool   `json:"verifiable"`
	// Problems say why not, and Missing what access would mend it.
	Problems []string  `json:"problems,omitempty"`
	Missing  []Missing `json:"missing,omitempty"`
	// Limits say what no neighbour can check.
	Limits []string `json:"limits,omitempty"`
}

// A Subject is one neighbour's terms, and if they are at hand, the policy behind them.
type Subject struct {
	*disclose.Terms
	Policy *policy.Policy
	// Origin has the index in the policy's graph of each vertex of the view.
	Origin []int
}

// Subjects makes the terms of a policy's neighbours. The key sets only IDs and salts.
func Subjects(p *policy.Policy) (list []Subject, err error) {
	e, err := disclose.Seal(p, sign.FromSeed(p.Elector, [32]byte{}))
	if err != nil {
		return nil, err
	}
	for _, asn := range p.Neighbours {
		t, err := e.Terms(asn)
		if err != nil {
			return nil, fmt.Errorf("AS%d could not use its terms: %w", asn, err)
		}
		list = append(list, Subject{t, p, e.Origin(asn)})
	}
	return list, nil
}

// Review reviews at least one neighbour's terms.
func Review(subjects []Subject) *Report {
	r := &Report{Elector: subjects[0].Elector, OK: true, Promises: []Promise{}}
	for _, s := range subjects {
		if r.Learns = append(r.Learns, s.lesson()); s.Promise != nil {
			p := s.promise()
			r.Promises, r.OK = append(r.Promises, p), r.OK && p.Implements && p.Verifiable
		}
	}
	return r
}

func (s Subject) promise() Promise {
	w, a := s.View, s.Assessment
	p := Promise{
		To: w.Neighbour, Promise: s.Promise.Expression(s.Promise.Result()), Graph: w.Expression(w.Output),
		Implements: a.Implements(), Verifiable: a.Verifiable(), Problems: s.Shortfalls(), Limits: s.limits(),
	}
	if s.Policy != nil {
		s.advise(&p)
	}
	return p
}

func (s Subject) limits() (list []string) {
	w := s.View
	var unchecked []string
	for _, v := range s.Assessment.Unchecked {
		unchecked = append(unchecked, w.Vertices[v].Describe())
	}
	if slices.Sort(unchecked); unchecked != nil {
		list = append(list, "nobody checks the routes "+join(unchecked))
	}
	for _, v := range s.Assessment.Values {
		if w.Vertices[v].Readable {
			list = append(list, fmt.Sprintf("the route that %s chooses is shown to have been announced, but not that it still stood", w.Expression(v)))
		}
	}
	if slices.ContainsFunc(s.Promise.Choosers, func(op int) bool { return s.Promise.Vertices[op].Func != graph.Exists }) {
		list = append(list, fmt.Sprintf("lengths leave out the elector's own prepending, and %d hops or more count as equal", w.Longest))
	}
	if n := s.Watched(); n > 0 {
		return append(list, "a withheld route is caught only for the "+plural.Count(n, "watched prefix", "watched prefixes"))
	}
	return append(list, "a withheld route is not caught, as no prefix is watched")
}
