package disclose_test

import (
	"bytes"
	"context"
	"fmt"
	"maps"
	"net/netip"
	"reflect"
	"slices"
	"testing"

	"pgregory.net/rapid"

	"github.com/routeproof/routeproof/internal/promise/mtt"
	"github.com/routeproof/routeproof/internal/promise/pvr/disclose"
	"github.com/routeproof/routeproof/internal/promise/pvr/policy"
	"github.com/routeproof/routeproof/internal/promise/pvr/review"
	"github.com/routeproof/routeproof/internal/promise/route"
	"github.com/routeproof/routeproof/internal/promise/sign"
	"github.com/routeproof/routeproof/internal/promise/vpref"
	. "github.com/routeproof/routeproof/internal/testbed/testenv"
)

func disclosure(ctx context.Context, r *vpref.Round, asn uint32, quote vpref.Quoter) []byte {
	var out bytes.Buffer
	if err := r.Prove(ctx, &out, asn, route.All(), quote); err != nil {
		panic(err)
	}
	return out.Bytes()
}

func check(ctx context.Context, e *disclose.Elector, r *vpref.Round, asn uint32, record vpref.View) *vpref.Report {
	c := vpref.Checker{Keys: sign.RingOf(keys[elector]), Terms: Must(e.TermsOf(asn)), Commitment: r.Commitment, View: record}
	return Must(c.Check(ctx, bytes.NewReader(disclosure(ctx, r, asn, nil)), route.All()))
}

// sameShape takes a disclosure's bytes as they come. Those that stay put from seed to seed
// are what it says; the other state's must say the same.
func sameShape(samples [][]byte, other []byte) error {
	if len(other) != len(samples[0]) {
		return fmt.Errorf("they have %d and %d bytes", len(samples[0]), len(other))
	}
	for i, b := range other {
		if !slices.ContainsFunc(samples, func(s []byte) bool { return s[i] != samples[0][i] }) && b != samples[0][i] {
			return fmt.Errorf("they differ at byte %d", i)
		}
	}
	return nil
}

// Two states that give a neighbour the same BGP session, and the same values of the
// variables that "pvr check" lists for it, give it disclosures that it cannot tell apart.
func TestConfidentiality(t *testing.T) {
	t.Parallel()
	differed := 0
	Property(t, func(rt *rapid.T) {
		w := newWorld(rt, 3, 0, true)
		w.grantValues()
		w.shuffleAccess(one(w.Rand, 0, 0, 20), 0)
		moments, asn := w.keptMoments(), one(w.Rand, neighbours...)
		s := w.network(moments)
		commit := func(state vpref.State, seed byte) *vpref.Round {
			return Must(s.Elector.Commit(t.Context(), state, start, mtt.Seed{seed}))
		}
		subject := review.Subject{Terms: Must(s.sealed.Terms(asn)), Policy: w.policy, Origin: s.sealed.Origin(asn)}
		lesson := review.Review([]review.Subject{subject}).Learns[0]
		shown := func(r route.Route) string {
			return fmt.Sprint(r == route.Null, r.Path(), slices.DeleteFunc(slices.Clone(lesson.Communities), func(c string) bool { return !tagged(r, c) }))
		}
		first, state := commit(s.State(), 0), s.State()
		for i, p := range w.prefixes {
			m, ok := w.alike(moments[i], asn)
			changed := maps.Clone(state)
			for _, n := range append([]uint32{0, unchecked, stranger}, neighbours...) {
				if ok && n != asn {
					changed[n] = vpref.Session{Inputs: state[n].Inputs.Patched(route.Entry{Prefix: p, Route: m.inputs[n]}), Exports: state[n].Exports.Patched(route.Entry{Prefix: p, Route: m.exports[n]})}
				}
			}
			second := commit(changed, 0)
			if ok && !slices.ContainsFunc(lesson.Routes, func(r review.Route) bool {
				return shown(disclose.Value(first, subject.Origin[r.Vertex], p)) != shown(disclose.Value(second, subject.Origin[r.Vertex], p))
			}) {
				state, differed = changed, differed+1
			}
		}
		var samples [][]byte
		for seed := range byte(5) {
			samples = append(samples, disclosure(t.Context(), commit(s.State(), seed), asn, s.Quote))
		}
		if err := sameShape(samples, disclosure(t.Context(), commit(state, 9), asn, s.Quote)); err != nil {
			rt.Fatalf("AS%d can tell two states apart: %v", asn, err)
		}
	})
	if differed < enough/2 && !t.Failed() {
		t.Errorf("only %d prefixes had two states", differed)
	}
}

// alike draws other routes that keep the graph, and are the same over one network's session.
func (w *world) alike(m moment, asn uint32) (moment, bool) {
	if w.IntN(3) == 0 {
		// Only a community that no filter names is new.
		m.inputs = maps.Clone(m.inputs)
		for from, r := range m.inputs {
			m.inputs[from] = r.With(route.NewTags(slices.AppendSeq([]uint32{99}, r.Tags().Communities()), slices.Collect(r.Tags().Large())))
		}
		return m, true
	}
	for range 30 {
		other := w.kept(true)
		other.inputs[asn], other.exports[asn] = m.inputs[asn], m.exports[asn]
		if from := m.exports[asn].Neighbour(); m.exports[asn] != route.Null {
			other.inputs[from] = m.inputs[from]
		}
		if !slices.ContainsFunc(consumers, func(c uint32) bool { return !slices.Contains(other.results(w.graphs[c], true), other.exports[c]) }) {
			return other, true
		}
	}
	return m, false
}

// Operators and variables that a neighbour may not see change neither its view nor the
// shape of its terms and disclosures, and no label comes twice.
func TestHiddenVerticesLeaveNoTrace(t *testing.T) {
	const head = "elector 64500\nneighbours 64511\npromise exists(64501, 64502) to 64510\nallow needed\nallow 64501 64510 walk 64501\n"
	policies := map[string]string{
		"bare":      "",
		"others":    "x = filter(64501, community = 1:1)\nexport no_longer(minimum(x), within(all, hops = 1), than = 64501) to 64511\nallow 64511 read walk x",
		"composite": "export composite(minimum(64501, exists(filter(64502, on_path = 1)), 64502), as = exists(64501, 64502)) to 64510",
	}
	p, tagged := netip.MustParsePrefix("192.0.2.0/24"), route.Via(64501, 1).With(route.NewTags([]uint32{1<<16 | 1}, nil))
	state := vpref.State{
		64501: {Inputs: route.Table{{Prefix: p, Route: tagged}}, Exports: route.Table{{Prefix: p, Route: route.Via(64502, 2, 3)}}},
		64510: {Exports: route.Table{{Prefix: p, Route: tagged}}},
	}
	for _, asn := range []uint32{64501, 64510} {
		var bare *disclose.Terms
		var samples [][]byte
		for _, name := range []string{"bare", "others", "composite"} {
			e := Must(disclose.SealAlike(Must(policy.Parse(name, []byte(head+policies[name]))), keys[elector]))
			terms := Must(e.Terms(asn))
			shown := func(seed byte) []byte {
				data := disclosure(t.Context(), Must(e.Commit(t.Context(), state, start, mtt.Seed{seed})), asn, nil)
				return bytes.Replace(data, digestOf(&terms.Terms), make([]byte, 32), 1)
			}
			if name == "bare" {
				bare, samples = terms, [][]byte{shown(0), shown(1), shown(2), shown(3), shown(4)}
			}
			if !reflect.DeepEqual(terms.View.Graph, bare.View.Graph) || len(terms.Signed) != len(bare.Signed) {
				t.Errorf("AS%d's terms show that the policy is %q", asn, name)
			}
			if err := sameShape(samples, shown(5)); err != nil {
				t.Errorf("AS%d's disclosures show that the policy is %q: %v", asn, name, err)
			}
			// A stand-in for a missing vertex that was constant, or reused, would stand out.
			seen, all := map[string]bool{}, slices.Concat([]byte(terms.Signed), shown(6)[len(disclose.Scheme.FirstLine)+100:], shown(7)[len(disclose.Scheme.FirstLine)+120:])
			for i := range len(all) - 24 {
				if run := string(all[i : i+24]); seen[run] {
					t.Fatalf("%x is shown twice to AS%d under %q", run, asn, name)
				} else {
					seen[run] = true
				}
			}
		}
	}
}

func digestOf(t *vpref.Terms) []byte {
	d := t.Signed.Digest()
	return d[:]
}
