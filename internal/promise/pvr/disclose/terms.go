package disclose

import (
	"errors"
	"fmt"
	"maps"
	"net/netip"
	"slices"
	"time"

	"github.com/routeproof/routeproof/internal/promise/message"
	"github.com/routeproof/routeproof/internal/promise/mtt"
	"github.com/routeproof/routeproof/internal/promise/pvr/graph"
	"github.com/routeproof/routeproof/internal/promise/pvr/policy"
	"github.com/routeproof/routeproof/internal/promise/route"
	"github.com/routeproof/routeproof/internal/promise/sign"
	"github.com/routeproof/routeproof/internal/promise/vpref"
	"github.com/routeproof/routeproof/internal/promise/wire"
)

const termsDomain = "pvr terms v1"

// Terms are what an elector signs for one neighbour: its view of the graph, and its promise.
// They are their own vpref.Rules.
type Terms struct {
	vpref.Terms
	View *graph.View
	// Promise and Assessment are nil for a neighbour that is promised nothing.
	Promise    *graph.Plan
	Assessment *graph.Assessment
	// Checkers are the other networks that are shown to have duties behind its output.
	Checkers []uint32

	id sign.Digest
}

// OpenTerms checks signed terms. Terms that do not suffice for their promise open
// too, and their Assessment says so.
func OpenTerms(keys sign.Opener, s sign.Signed) (*Terms, error) {
	t, err := openTerms(keys, s)
	if err != nil {
		return nil, fmt.Errorf("the terms are refused: %w", err)
	}
	return t, nil
}

func readPrefixes(r *wire.Reader) []netip.Prefix {
	return wire.Ascending(r, policy.MaxPrefixes, (*wire.Reader).Prefix, route.Compare)
}

func openTerms(keys sign.Opener, s sign.Signed) (*Terms, error) {
	if len(s) > vpref.MaxTerms {
		return nil, fmt.Errorf("they are larger than the limit of %d MiB", vpref.MaxTerms>>20)
	}
	elector, body, err := keys.Open(termsDomain, s)
	if err != nil {
		return nil, err
	}
	r := wire.NewReader(body)
	neighbour, t := r.Uint32(), &Terms{Terms: vpref.Terms{Signed: s}, id: s.Digest()}
	t.Elector, t.Point, t.Window = elector, r.Name(message.MaxPoint), time.Duration(r.Uint(uint64(policy.MaxWindow.Milliseconds())))*time.Millisecond
	t.Scope = readPrefixes(r)
	longest := r.Int(graph.MaxLongest)
	facts, root := readFacts(r)
	switch t.Digest = policyDigest(t.Frame, longest, root); {
	case r.Err() != nil:
		return nil, r.Err()
	case neighbour == 0 || neighbour == elector || longest == 0 || !slices.Equal(route.NewPrefixes(t.Scope), t.Scope):
		return nil, errors.New("their neighbour, longest path or scope is malformed")
	}
	g, roots, err := graphOf(facts, longest)
	if err == nil {
		t.View, err = graph.NewView(g, neighbour)
	}
	if err != nil {
		return nil, err
	}
	duties, err := t.readDuties(r, roots)
	if err != nil {
		return nil, err
	}
	if r.Bool() {
		if err := t.readPromise(r); err != nil {
			return nil, err
		}
		t.Assessment = t.View.Assess(t.Promise, func(d graph.Duty) bool {
			return slices.ContainsFunc(duties[g.Vertices[d.Source].Network], dutyFact(t.View.Plan, d).equal)
		})
	}
	t.share()
	return t, r.End()
}

// share fills in what the protocol reads of the terms.
func (t *Terms) share() {
	t.Scheme, t.Rules, t.Neighbour, t.ReadsTags, t.Reduce = Scheme, t, t.View.Neighbour, t.View.Tags.Any(), t.View.Tags.Reduce
	for _, v := range t.View.Vertices {
		if v.Kind == graph.Input && !v.Unchecked {
			t.Producers = append(t.Producers, v.Network)
		}
	}
	slices.Sort(t.Producers)
}

func (t *Terms) Faults() []vpref.Finding {
	if why := t.Shortfalls(); why != nil {
		return []vpref.Finding{{Kind: Unverifiable, Text: fmt.Sprintf("AS%d's terms do not let AS%d verify its promise: %s.", t.Elector, t.Neighbour, why[0])}}
	}
	return nil
}

// readDuties returns the duties that networks are known to have. A neighbour rebuilds
// the whole tree of its own, so that none which a consumer is shown can be kept from it.
func (t *Terms) readDuties(r *wire.Reader, roots map[uint32]mtt.Label) (map[uint32][]fact, error) {
	own := t.View.Neighbour
	duties := map[uint32][]fact{own: ownDuties(t.View)}
	tree, err := newFactTree(r.Hash(), duties[own])
	if err = errors.Join(err, r.Err()); err != nil {
		return nil, err
	}
	if tree.Root() != roots[own] {
		return nil, fmt.Errorf("the part of the graph that AS%d is shown is not the part that others are told it checks", own)
	}
	for _, asn := range slices.Sorted(maps.Keys(roots)) {
		if asn != own {
			facts, root := readFacts(r)
			if duties[asn], t.Checkers = facts, append(t.Checkers, asn); root != roots[asn] {
				r.Fail("what they say that AS%d checks is not what was committed", asn)
			}
		}
	}
	return duties, r.Err()
}

func (t *Terms) readPromise(r *wire.Reader) (err error) {
	g := graph.ReadGraph(r, t.View.Longest)
	for _, p := range readPrefixes(r) {
		if t.Watch = append(t.Watch, route.Entry{Prefix: p}); !t.Scope.Contains(p) {
			r.Fail("a watched prefix is outside the scope")
		}
	}
	if r.Err() != nil {
		return r.Err()
	}
	if t.Promise, err = graph.NewPlan(g); err == nil && (t.Promise.Result() < 0 || t.View.Output < 0) {
		err = errors.New("the promise is about no output")
	}
	return err
}

// Watched counts the prefixes for which a withheld route is caught.
func (t *Terms) Watched() int { return len(t.Watch) }

func (t *Terms) watches(p netip.Prefix) bool { return len(t.Watch.Within(route.Only(p))) > 0 }

func (t *Terms) Promised(p netip.Prefix) bool { return t.Promise != nil && t.Scope.Contains(p) }

func (t *Terms) Describe() []string {
	if p := t.Promise; p != nil {
		return []string{p.Expression(p.Result())}
	}
	return []string{fmt.Sprintf("this network checks its own routes at %d of the graph's operators", len(ownDuties(t.View)))}
}

// Shortfalls says why the neighbour cannot rely on its promise, if it has one.
func (t *Terms) Shortfalls() (why []string) {
	a, w := t.Assessment, t.View
	switch {
	case a == nil:
		return nil
	case a.Blind:
		return []string{"it is not shown the whole way from the inputs to its route, only " + w.Expression(w.Output)}
	}
	why = append(why, a.Differences...)
	for _, v := range a.Unread {
		why = append(why, "it may not read the route that "+w.Expression(v)+" chooses")
	}
	for _, d := range a.Unassigned {
		why = append(why, fmt.Sprintf("AS%d is not shown how the route %s reaches the %s operator",
			w.Vertices[d.Source].Network, w.Vertices[d.Source].Describe(), w.Vertices[d.Operator].Describe()))
	}
	return why
}
