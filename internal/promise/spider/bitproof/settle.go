package bitproof

import (
	"net/netip"
	"slices"

	"github.com/routeproof/routeproof/internal/promise/mtt"
	"github.com/routeproof/routeproof/internal/promise/route"
	"github.com/routeproof/routeproof/internal/promise/spider/classes"
	"github.com/routeproof/routeproof/internal/promise/vpref"
)

// A party is a Choice in terms of classes.
type party struct {
	vpref.Choice
	promise         *classes.Promise
	inputs, exports []int
	// input is the pick so far, or -1.
	input int
}

// export returns the first export that keeps the promise while the elector holds
// routes of the classes in ones, or -1. Until its own input is picked, any will do.
func (p *party) export(ones mtt.Set) int {
	if p.promise == nil {
		return 0
	}
	offers := p.inputs
	if p.input >= 0 {
		offers = offers[p.input:][:1]
	}
	return slices.IndexFunc(p.exports, func(class int) bool {
		return slices.ContainsFunc(offers, func(offered int) bool {
			forbidden := p.promise.Forbidden(class, offered)
			return !forbidden.Has(classes.Null) && forbidden.And(ones).Empty()
		})
	})
}

func (c promises) parties(prefix netip.Prefix, choices []vpref.Choice) []party {
	class := func(r route.Route, counts bool) int {
		if number, ok := c.Classes.Of(prefix, r); ok && counts {
			return number
		}
		return classes.Null
	}
	parties := make([]party, len(choices))
	for i, choice := range choices {
		p := party{Choice: choice, input: -1}
		if made := c.Promises[p.Neighbour]; made != nil && made.Scope.Contains(prefix) {
			p.promise = made
		}
		for _, r := range p.Inputs {
			p.inputs = append(p.inputs, class(r, r.IsInput(p.Neighbour, c.Elector)))
		}
		for _, r := range p.Exports {
			p.exports = append(p.exports, class(r, true))
		}
		parties[i] = p
	}
	// Those without a choice prune the search soonest.
	slices.SortStableFunc(parties, func(a, b party) int { return len(a.inputs) - len(b.inputs) })
	return parties
}

// Settle picks inputs one by one, and goes back as soon as a consumer has no export left.
func (c promises) Settle(prefix netip.Prefix, choices []vpref.Choice) error {
	if !c.Scope.Contains(prefix) {
		return nil
	}
	parties, steps := c.parties(prefix, choices), 0
	var pick func(n int, ones mtt.Set) bool
	pick = func(n int, ones mtt.Set) bool {
		for i := range parties {
			if p := &parties[i]; p.export(ones) < 0 && !p.unseen(prefix) {
				return false
			}
		}
		if n == len(parties) {
			for _, p := range parties {
				export := p.export(ones)
				if export < 0 {
					export = slices.Index(p.Exports, route.Null)
				}
				vpref.ToFront(p.Exports, export)
				vpref.ToFront(p.Inputs, p.input)
			}
			return true
		}
		p := &parties[n]
		for i, class := range p.inputs {
			if steps++; steps < vpref.MaxSteps && slices.Index(p.inputs, class) == i {
				more := ones
				if class != classes.Null {
					more.Add(class)
				}
				if p.input = i; pick(n+1, more) {
					return true
				}
			}
		}
		p.input = -1
		return false
	}
	found := pick(0, mtt.Set{})
	return vpref.Settled(found, steps)
}

// unseen reports whether the prefix can be left out of the consumer's proof: it may
// have no route either way, and does not watch it.
func (p *party) unseen(prefix netip.Prefix) bool {
	offersNone := p.input < 0 && slices.Contains(p.inputs, classes.Null) || p.input >= 0 && p.inputs[p.input] == classes.Null
	return offersNone && slices.Contains(p.Exports, route.Null) && !p.promise.Watches(prefix)
}
