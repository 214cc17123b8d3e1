package graph

import "slices"

// A Path picks the operator by which a variable is judged: a composite, or what is
// inside it. It returns -1 if none is seen.
type Path func(variable int) int

// Outside judges every composite by what it declares.
func (p *Plan) Outside(v int) int {
	if len(p.nodes[v].in) == 0 {
		return -1
	}
	return p.nodes[v].in[0]
}

// Inside judges a composite by its inside, wherever that is seen.
func (p *Plan) Inside(v int) int {
	if in := p.nodes[v].in; len(in) == 2 && p.nodes[in[1]].whole {
		return in[1]
	}
	return p.Outside(v)
}

// Needs is what it takes to catch every output that a graph does not permit.
type Needs struct {
	// Rights are the consumer's, on operators and on the edges between them.
	Rights map[int]Right
	// Values lists the choices that the consumer must read. No bit can stand in
	// for one, as only a signature shows that a route was there to be chosen.
	Values []int
	// Duties are for the networks whose routes bind the output.
	Duties []Duty
	// Unchecked lists the sources that are on the elector's word.
	Unchecked []int
	// Blind says that the view ends before the sources.
	Blind bool
}

// Needs walks back from an output, as far as the graph is seen.
func (p *Plan) Needs(output int, path Path) *Needs {
	n, ops := &Needs{Rights: map[int]Right{}}, map[int]bool{}
	// bounded says that the variable may have to be shown to be long, without being known.
	var walk func(v int, bounded bool)
	walk = func(v int, bounded bool) {
		op := path(v)
		if op < 0 || !p.nodes[op].whole {
			n.Blind = true
			return
		}
		if ops[op] = true; op == p.Outside(v) {
			n.Rights[v] |= Predecessors
		} else {
			n.Rights[op] |= Successors
		}
		n.Rights[op] |= Read | Predecessors
		feeds := p.nodes[op].feeds
		for i, f := range feeds {
			for _, via := range f.Via {
				if n.Rights[via] |= Predecessors; p.Vertices[via].Kind == Operator {
					n.Rights[via] |= Read
				}
			}
			if from := &p.Vertices[f.From]; from.Kind != Choice {
				if from.Unchecked && !slices.Contains(n.Unchecked, f.From) {
					n.Unchecked = append(n.Unchecked, f.From)
				}
				continue
			}
			inner := Filter
			if at := path(f.From); at >= 0 {
				inner = p.Vertices[at].Func
			}
			// Another route wins, and this one must be no shorter; or a filter may have dropped it.
			loses := f.binds && inner != Optional && p.Vertices[op].Func != Exists && (bounded || len(feeds) > 1)
			dropped := f.binds && inner != Optional && len(f.tests) > 0
			read := dropped || loses && inner != Minimum || p.confusable(feeds, i, path)
			if read {
				n.Values = append(n.Values, f.From)
			}
			v := &p.Vertices[f.From]
			walk(f.From, loses && !read && (!v.Readable || !v.Shared))
		}
	}
	walk(output, false)
	n.Duties = slices.DeleteFunc(p.Duties(), func(d Duty) bool { return !ops[d.Operator] })
	return n
}

// confusable reports whether a route that comes by one feed could come by another.
func (p *Plan) confusable(feeds []Feed, i int, path Path) bool {
	mine := p.sources(feeds[i].From, path, map[int]bool{})
	for j, f := range feeds {
		if j != i && f.offers {
			for s := range p.sources(f.From, path, map[int]bool{}) {
				if mine[s] {
					return true
				}
			}
		}
	}
	return false
}

func (p *Plan) sources(v int, path Path, found map[int]bool) map[int]bool {
	if p.Vertices[v].Kind != Choice {
		found[v] = true
	} else if op := path(v); op >= 0 {
		for _, f := range p.nodes[op].feeds {
			p.sources(f.From, path, found)
		}
	}
	return found
}

// DutyRights returns what a network must see to do a duty.
func (p *Plan) DutyRights(d Duty) map[int]Right {
	rights := map[int]Right{d.Operator: Read}
	for _, f := range p.nodes[d.Operator].feeds {
		for i := 0; i < len(f.Via) && f.From == d.Source; i += 2 {
			rights[f.Via[i]], rights[f.Via[i+1]] = Read|Successors, Successors
		}
	}
	return rights
}

// An Assessment is whether a consumer can rely on its promise.
type Assessment struct {
	// Needs are those of its view.
	*Needs
	// Differences says how the graph falls short of the promise, unless it is Blind.
	Differences []string
	// Unread and Unassigned are the values and duties that are needed and missing.
	Unread     []int
	Unassigned []Duty
}

// Implements reports whether the graph that is seen gives only what the promise permits.
func (a *Assessment) Implements() bool { return !a.Blind && len(a.Differences) == 0 }

// Verifiable reports whether some neighbour catches any output that the graph does not permit.
func (a *Assessment) Verifiable() bool { return !a.Blind && len(a.Unread)+len(a.Unassigned) == 0 }

// Assess holds a consumer's view against its promise. assigned says whether a
// network has been given a duty.
func (w *View) Assess(promise *Plan, assigned func(Duty) bool) (best *Assessment) {
	score := func(a *Assessment) (n int) {
		for i, good := range [...]bool{a.Verifiable(), a.Implements()} {
			if good {
				n += 1 << i
			}
		}
		return n
	}
	for _, path := range []Path{w.Inside, w.Outside} {
		a := &Assessment{Needs: w.Needs(w.Output, path)}
		if !a.Blind {
			a.Differences = w.Differences(w.Output, path, promise)
		}
		a.Unread = slices.DeleteFunc(slices.Clone(a.Values), func(v int) bool { return w.Vertices[v].Readable })
		a.Unassigned = slices.DeleteFunc(slices.Clone(a.Duties), assigned)
		if best == nil || score(a) > score(best) {
			best = a
		}
	}
	return best
}
