package disclose_test

import (
	"flag"
	"fmt"
	"maps"
	"math/rand/v2"
	"net/netip"
	"runtime/debug"
	"slices"
	"strings"
	"time"

	"pgregory.net/rapid"

	"github.com/routeproof/routeproof/internal/promise/message"
	"github.com/routeproof/routeproof/internal/promise/pvr/disclose"
	"github.com/routeproof/routeproof/internal/promise/pvr/graph"
	"github.com/routeproof/routeproof/internal/promise/pvr/policy"
	"github.com/routeproof/routeproof/internal/promise/route"
	"github.com/routeproof/routeproof/internal/promise/sign"
	"github.com/routeproof/routeproof/internal/promise/sim"
	"github.com/routeproof/routeproof/internal/promise/vpref"
	. "github.com/routeproof/routeproof/internal/testbed/testenv"
)

var (
	start = time.Date(2026, 1, 2, 3, 4, 5, 0, time.UTC)
	keys  = map[uint32]*sign.Key{}
)

func init() {
	debug.SetGCPercent(1000) // the heap is small, and nearly all garbage
	// Set here, as the property tests run in parallel. The command line overrides it.
	if err := flag.Set("rapid.seed", "1"); err != nil {
		panic(err)
	}
	for _, asn := range append([]uint32{elector, 64511}, neighbours...) {
		keys[asn] = sign.FromSeed(asn, [32]byte{byte(asn)})
	}
}

func keyOf(asn uint32) *sign.Key { return keys[asn] }

// A world is a random policy, and a source of random routes.
type world struct {
	*rand.Rand
	t                *rapid.T
	text             string
	policy           *policy.Policy
	graphs, promises map[uint32]*node
	prefixes         []netip.Prefix
}

func one[T any](r *rand.Rand, list ...T) T { return list[r.IntN(len(list))] }

func (w *world) operand(depth int, choices bool) *node {
	switch roll := w.IntN(20); {
	case depth > 0 && roll < 4:
		return &node{op: "filter", test: one(w.Rand, slices.Sorted(maps.Keys(tests))...), args: w.operands(depth-1, choices)}
	case depth > 0 && roll < 11 && choices:
		return w.choice(depth-1, false)
	case roll == 19:
		return one(w.Rand, &node{op: "all"}, &node{op: "from"}, &node{op: "from", asn: unchecked}, &node{op: "from", asn: consumer})
	}
	return &node{op: "from", asn: one(w.Rand, producers...)}
}

func (w *world) operands(depth int, choices bool) (args []*node) {
	for range one(w.Rand, 1, 2, 2, 3) {
		args = append(args, w.operand(depth, choices))
	}
	return args
}

func (w *world) chooser(args []*node) *node {
	n := &node{op: one(w.Rand, "minimum", "minimum", "minimum", "within", "within", "exists", "exists", "optional"), args: args}
	if n.op == "within" {
		n.hops = w.IntN(3)
	}
	return n
}

func (w *world) choice(depth int, last bool) *node {
	n := w.chooser(w.operands(depth, true))
	switch roll := w.IntN(8); {
	case roll == 0 && last:
		return &node{op: "no_longer", args: n.args, than: one(w.Rand, []uint32{64502}, []uint32{64502, 64503})}
	case roll == 1:
		// The inside splits the declared operands between two stricter steps.
		declared := w.chooser(append(w.operands(1, false), w.operands(1, false)...))
		step := &node{op: one(w.Rand, "minimum", declared.op), args: declared.args[1:]}
		if step.op == "within" {
			step.hops = declared.hops
		}
		return &node{op: "composite", args: []*node{{op: "minimum", args: []*node{declared.args[0], step}}, declared}}
	}
	return n
}

// mutate returns an expression that is often, but not always, a weaker promise.
func (w *world) mutate(n *node) *node {
	if n.op == "composite" {
		return w.mutate(one(w.Rand, n.args...))
	}
	m := *n
	m.args = nil
	for _, arg := range n.args {
		m.args = append(m.args, w.mutate(arg))
	}
	switch roll := w.IntN(12); {
	case n.op == "from" || n.op == "all":
	case roll == 0:
		m.args = append(m.args, w.operand(1, true))
	case roll == 1 && len(m.args) > 1:
		m.args = m.args[1:]
	case roll < 5 && n.op == "filter":
		m.test = one(w.Rand, slices.Sorted(maps.Keys(tests))...)
	case roll < 5:
		return w.chooser(m.args)
	case roll < 9 && m.args[0].args != nil:
		m.args = slices.Concat(m.args[0].args, m.args[1:])
	}
	return &m
}

// newWorld draws graphs and promises. mutated in ten of the promises differ from their graph.
func newWorld(t *rapid.T, prefixes, mutated int, needed bool) *world {
	w := &world{Rand: rand.New(rand.NewPCG(rapid.Uint64().Draw(t, "seed"), 1)), t: t, graphs: map[uint32]*node{}, promises: map[uint32]*node{}}
	var out strings.Builder
	var names []*node
	fmt.Fprintf(&out, "elector %d\nneighbours %v\nunchecked %d\nlongest %d\n", elector, neighbours, unchecked, one(w.Rand, 4, 10))
	for i := range prefixes {
		w.prefixes = append(w.prefixes, netip.MustParsePrefix(one(w.Rand, fmt.Sprintf("10.%d.0.0/16", i), fmt.Sprintf("2001:%x::/32", i))))
	}
	slices.SortFunc(w.prefixes, route.Compare)
	for i, asn := range consumers {
		if w.graphs[asn] = w.choice(3-i, true); i > 0 && w.IntN(2) == 0 {
			w.graphs[asn] = w.graphs[consumer]
		}
		if w.promises[asn] = w.graphs[asn]; w.IntN(10) < mutated {
			w.promises[asn] = w.mutate(w.graphs[asn])
		}
		export, promise := w.graphs[asn].write(&out, &names), w.promises[asn].write(&out, &names)
		fmt.Fprintf(&out, "export %s to %d\npromise %s to %[2]d\n", export, asn, promise)
	}
	fmt.Fprintf(&out, "watch %v for %d\n", w.prefixes, consumer)
	for _, n := range names {
		if n.op == "composite" && w.IntN(2) == 0 {
			fmt.Fprintf(&out, "allow %d inside %s\n", one(w.Rand, consumer, consumer, 64502), n.name)
		}
	}
	if needed {
		out.WriteString("allow needed\n")
	}
	w.text = out.String()
	t.Log(w.text)
	var err error
	if w.policy, err = policy.Parse("random.pvr", []byte(w.text)); err != nil {
		// These are the only ways in which the drawing can go wrong.
		if text := err.Error(); strings.Contains(text, "too large") || strings.Contains(text, "no part of the graph") {
			t.Skip(err)
		}
		t.Fatal(err)
	}
	return w
}

// grantValues lets consumers read what their promises need.
func (w *world) grantValues() {
	for _, asn := range consumers {
		needs, _ := w.policy.Needs(asn)
		for _, v := range needs.Values {
			w.policy.Access.Grant(asn, v, graph.Read)
		}
	}
	w.policy.Plan.Share(w.policy.Access)
}

// shuffleAccess gives and takes random rights.
func (w *world) shuffleAccess(give, take int) {
	p := w.policy
	for range w.IntN(give + 1) {
		p.Access.Grant(one(w.Rand, neighbours...), w.IntN(len(p.Plan.Vertices)), graph.Right(1+w.IntN(7)))
	}
	for range w.IntN(take + 1) {
		if rights := p.Access[one(w.Rand, neighbours...)]; len(rights) > 0 {
			rights[one(w.Rand, slices.Sorted(maps.Keys(rights))...)] &^= 1 << w.IntN(3)
		}
	}
	p.Plan.Share(p.Access)
	w.t.Log(p.Access)
}

func (w *world) route(asn uint32) route.Route {
	if w.IntN(4) == 0 {
		return route.Null
	} else if asn == 0 {
		return route.Via()
	}
	path := []uint32{asn}
	for range w.IntN(6) {
		path = append(path, one[uint32](w.Rand, 65001, 65002, 65003, 65004, 65005, avoided))
	}
	tags := route.NewTags(one(w.Rand, nil, nil, []uint32{1<<16 | 1}, []uint32{1<<16 | 2, 5}), one(w.Rand, nil, nil, []route.Large{{7, 8, 9}}))
	return route.Via(path...).With(tags)
}

// moment draws inputs, and exports to those who have no graph. With outsiders there
// are also routes that nobody checks.
func (w *world) moment(outsiders bool) moment {
	m := moment{map[uint32]route.Route{}, map[uint32]route.Route{}, w.policy.Plan.Longest}
	for _, asn := range producers {
		m.inputs[asn] = w.route(asn)
	}
	for _, asn := range []uint32{consumer, 0, unchecked, stranger} {
		if w.IntN(5) == 0 && (outsiders || asn == consumer) {
			m.inputs[asn] = w.route(asn)
		}
	}
	for _, asn := range producers[1:] {
		m.exports[asn] = m.inputs[one(w.Rand, producers...)]
	}
	return m
}

// kept draws a moment in which each export is one that its graph permits.
func (w *world) kept(outsiders bool) moment {
	for {
		m, complete := w.moment(outsiders), true
		for _, asn := range consumers {
			results := m.results(w.graphs[asn], true)
			if complete = complete && len(results) > 0; complete {
				m.exports[asn] = one(w.Rand, results...)
			}
		}
		if complete {
			return m
		}
	}
}

// network sends one moment's routes for each prefix.
func (w *world) network(moments []moment) network {
	s := newNetwork(w.policy)
	w.send(s, moments)
	return s
}

func (w *world) send(s network, moments []moment) {
	for _, asn := range append([]uint32{0, unchecked, stranger}, neighbours...) {
		var inputs []route.Entry
		for i, m := range moments {
			inputs = append(inputs, route.Entry{Prefix: w.prefixes[i], Route: m.inputs[asn]})
		}
		if s.In[asn] != nil {
			Check(w.t, s.Offer(asn, inputs...))
			continue
		}
		session := s.Unchecked[asn]
		session.Inputs = slices.DeleteFunc(inputs, func(e route.Entry) bool { return e.Route == route.Null })
		s.Unchecked[asn] = session
	}
	for _, asn := range neighbours {
		var exports []route.Entry
		for i, m := range moments {
			exports = append(exports, route.Entry{Prefix: w.prefixes[i], Route: m.exports[asn]})
		}
		Check(w.t, s.Export(asn, exports...))
	}
}

// A network keeps the elector's graph at hand.
type network struct {
	*sim.Network
	sealed *disclose.Elector
}

func newNetwork(p *policy.Policy) network {
	e := Must(disclose.Seal(p, keys[elector]))
	return network{Must(sim.New(&e.Elector, keyOf, start)), e}
}

// grounds are a neighbour's last messages for a prefix.
func (s network) grounds(asn uint32, p netip.Prefix) vpref.Grounds {
	sent := s.In[asn].Last[p]
	return vpref.Grounds{Import: sent.Excerpt(message.ShowTags), Ack: sent.Ack, Export: s.Out[asn].Last[p].Excerpt(message.ShowReceived)}
}
