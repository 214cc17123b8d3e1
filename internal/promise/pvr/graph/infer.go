package graph

import (
	"slices"

	"github.com/routeproof/routeproof/internal/promise/route"
)

// A Claim is the routes that a neighbour is told for one prefix.
type Claim struct {
	Input, Export route.Route
	// Values go with View.Values.
	Values []route.Route
	// Owed says that no export, too, must be what the graph gives.
	Owed bool
}

// Due is what an operator's bits must be.
type Due struct {
	Zeros, Ones uint64
	// Chosen is the variable whose route calls for Zeros, and Had one that calls for Ones.
	Chosen, Had int
}

// An Inference is what follows from a claim, if the graph was evaluated correctly.
// Only those bits are opened, so they tell the neighbour nothing new.
type Inference struct {
	view *View
	// Due is by vertex.
	Due []Due
	// Strays lists the variables with a route that their operator cannot have had.
	Strays []int
	// Values has the routes that are known, by vertex.
	Values []route.Route
	known  []bool
}

// NewInference returns one for Run to fill. It is not safe for concurrent use.
func (w *View) NewInference() *Inference {
	n := len(w.Vertices)
	return &Inference{view: w, Due: make([]Due, n), Values: make([]route.Route, n), known: make([]bool, n)}
}

func (n *Inference) learn(v int, r route.Route, owed bool) {
	if v >= 0 {
		// BGP has many reasons to give a network no route, so that alone says nothing.
		n.Values[v], n.known[v] = r, owed || r != route.Null || n.view.Vertices[v].Kind != Output
	}
}

// Run works out what a claim implies.
func (n *Inference) Run(c *Claim) {
	w := n.view
	n.Strays = n.Strays[:0]
	n.learn(w.Input, c.Input, false)
	n.learn(w.Told, c.Export, false)
	n.learn(w.Output, c.Export, c.Owed)
	for i, v := range w.Values {
		n.learn(v, c.Values[i], false)
	}
	for _, op := range w.Choosers {
		due, feeds := Due{}, w.nodes[op].feeds
		for i := range feeds {
			if f := &feeds[i]; f.binds && passes(f.tests, n.Values[f.From]) {
				due.Ones, due.Had = due.Ones|1<<n.Bit(op, f.From), f.From
			}
		}
		n.Due[op] = due
	}
	n.start(w.Output)
	for _, v := range w.Values {
		n.start(v)
	}
}

// Bit is the bit of an operator that a known route sets.
func (n *Inference) Bit(op, v int) int { return min(n.view.rank(n.Values[v]), n.view.Width(op)-1) }

func (n *Inference) start(v int) {
	if v >= 0 && n.known[v] && !n.follow(v, v, n.view.rank(n.Values[v]), n.Values[v]) {
		n.Strays = append(n.Strays, v)
	}
}

// follow goes back from a variable that has at least some rank, and is r unless r
// is Null. It reports whether r can have come there.
func (n *Inference) follow(chosen, v, rank int, r route.Route) (possible bool) {
	w := n.view
	possible = true
	for _, op := range w.nodes[v].in {
		if !w.nodes[op].whole {
			continue
		}
		floor := w.floor(op, rank)
		if zeros := lowBits(min(floor, w.Width(op))); zeros > n.Due[op].Zeros {
			n.Due[op].Zeros, n.Due[op].Chosen = zeros, chosen
		}
		feeds, supplier, suppliers := w.nodes[op].feeds, -1, 0
		for i := 0; i < len(feeds) && r != route.Null; i++ {
			if n.supplies(&feeds[i], r) {
				supplier, suppliers = i, suppliers+1
			}
		}
		possible = possible && (r == route.Null || suppliers > 0)
		for i := range feeds {
			switch f := &feeds[i]; {
			case w.Vertices[f.From].Kind != Choice || n.known[f.From]:
			case suppliers == 1 && i == supplier:
				n.follow(chosen, f.From, rank, r)
			case f.binds && len(f.tests) == 0 && floor > 0:
				n.follow(chosen, f.From, floor, route.Null)
			}
		}
	}
	return possible
}

// supplies reports whether r can have come by a feed, for all that is known.
func (n *Inference) supplies(f *Feed, r route.Route) bool {
	w := n.view
	switch {
	case !f.offers:
		return false
	case n.known[f.From] && !w.Vertices[f.From].Unchecked:
		return w.Tags.Same(n.Values[f.From], r) && passes(f.tests, r)
	case w.Vertices[f.From].Kind != Choice:
		return w.admits(f.From, r.Neighbour()) && passes(f.tests, r)
	}
	return passes(f.tests, r) && !slices.ContainsFunc(w.nodes[f.From].in, func(op int) bool {
		return w.nodes[op].whole && !slices.ContainsFunc(w.nodes[op].feeds, func(f Feed) bool { return n.supplies(&f, r) })
	})
}
