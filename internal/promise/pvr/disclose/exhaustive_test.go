package disclose_test

import (
	"flag"
	"slices"
	"testing"

	"pgregory.net/rapid"

	"github.com/routeproof/routeproof/internal/promise/pvr/graph"
	"github.com/routeproof/routeproof/internal/promise/route"
	. "github.com/routeproof/routeproof/internal/testbed/testenv"
)

// enough is how often some kind of case must come up in the hundred that a property draws.
var enough = 100

// TestMain has a short run draw 30 cases, as each signs and checks whole rounds.
func TestMain(m *testing.M) {
	if flag.Parse(); testing.Short() {
		enough = 30
		_ = flag.Set("rapid.checks", "150") // of which rapid then draws a fifth
	}
	m.Run()
}

// Without cryptography there is time for many more graphs, and for every real route as
// the value of every choice. Whatever the elector says, a route strays or some bit is
// due as both 0 and 1.
func TestNoChoicesHideABreach(t *testing.T) {
	t.Parallel()
	Property(t, func(rt *rapid.T) {
		for range 10 {
			w := newWorld(rt, 1, 0, true)
			w.grantValues()
			w.shuffleAccess(0, one(w.Rand, 0, 1))
			views, origins := map[uint32]*graph.View{}, map[uint32][]int{}
			for _, asn := range neighbours {
				var err error
				views[asn], origins[asn], err = w.policy.View(asn)
				Check(rt, err)
			}
			mine := views[consumer]
			assessment := mine.Assess(w.policy.Promises[consumer], func(d graph.Duty) bool {
				theirs := views[mine.Vertices[d.Source].Network]
				return slices.ContainsFunc(theirs.Duties(), func(o graph.Duty) bool { return slices.Equal(theirs.Ways(o), mine.Ways(d)) })
			})
			for i := 0; i < 8 && assessment.Implements() && assessment.Verifiable() && len(mine.Values) <= 4; i++ {
				m, ok := w.broken()
				if !ok {
					break
				}
				ones := map[int]uint64{}
				for _, asn := range producers {
					n := views[asn].NewInference()
					n.Run(&graph.Claim{Input: m.inputs[asn], Export: m.exports[asn], Values: make([]route.Route, len(views[asn].Values))})
					for v, due := range n.Due {
						ones[origins[asn][v]] |= due.Ones
					}
				}
				claim := &graph.Claim{Input: m.inputs[consumer], Export: mine.Tags.Reduce(m.exports[consumer]), Owed: true}
				if escapes(mine.NewInference(), mine, claim, m, func(v int) uint64 { return ones[origins[consumer][v]] }) {
					rt.Fatalf("the choices %q hide the breach in %v", claim.Values, m)
				}
			}
		}
	})
}

func escapes(n *graph.Inference, view *graph.View, c *graph.Claim, m moment, ones func(v int) uint64) bool {
	if len(c.Values) == len(view.Values) {
		n.Run(c)
		return len(n.Strays) == 0 && !slices.ContainsFunc(view.Choosers, func(op int) bool { return n.Due[op].Zeros&(n.Due[op].Ones|ones(op)) != 0 })
	}
	for _, asn := range append([]uint32{stranger}, neighbours...) {
		if c.Values = append(c.Values, view.Tags.Reduce(m.inputs[asn])); escapes(n, view, c, m, ones) {
			return true
		}
		c.Values = c.Values[:len(c.Values)-1]
	}
	return false
}
