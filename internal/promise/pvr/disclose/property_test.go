package disclose_test

import (
	"bytes"
	"errors"
	"net/netip"
	"slices"
	"testing"

	"pgregory.net/rapid"

	"github.com/routeproof/routeproof/internal/promise/evidence"
	"github.com/routeproof/routeproof/internal/promise/pvr/disclose"
	"github.com/routeproof/routeproof/internal/promise/pvr/graph"
	"github.com/routeproof/routeproof/internal/promise/route"
	"github.com/routeproof/routeproof/internal/promise/sign"
	"github.com/routeproof/routeproof/internal/promise/sim"
	"github.com/routeproof/routeproof/internal/promise/vpref"
	"github.com/routeproof/routeproof/internal/promise/wire"
	. "github.com/routeproof/routeproof/internal/testbed/testenv"
)

func (w *world) keptMoments() (moments []moment) {
	for range w.prefixes {
		moments = append(moments, w.kept(true))
	}
	return moments
}

func choicesOf(moments ...moment) (choices []vpref.Choice) {
	for _, asn := range neighbours {
		c := vpref.Choice{Neighbour: asn}
		for _, m := range moments {
			c.Inputs, c.Exports = append(c.Inputs, m.inputs[asn]), append(c.Exports, m.exports[asn])
		}
		choices = append(choices, c)
	}
	return choices
}

// Under any access policy, nobody finds anything against an elector that follows its graph.
func TestAccuracy(t *testing.T) {
	t.Parallel()
	Property(t, func(rt *rapid.T) {
		w := newWorld(rt, 12, 2, rapid.Bool().Draw(rt, "needed"))
		if w.IntN(2) == 0 {
			w.grantValues()
		}
		w.shuffleAccess(one(w.Rand, 0, 10, 200), 3)
		moments := w.keptMoments()
		s := w.network(moments)
		for _, o := range Must(s.Verify(t.Context(), Must(s.Commit(t.Context(), sim.Cheat{})))) {
			for _, f := range o.Findings {
				if f.Kind != disclose.Unverifiable {
					rt.Fatalf("AS%d finds %s: %s\n%v", o.Neighbour, f.Kind, f.Text, moments[max(slices.Index(w.prefixes, f.Prefix), 0)])
				}
			}
			if o.Neighbour == consumer && o.Report.Prefixes != len(w.prefixes) {
				rt.Fatalf("the consumer checked %d prefixes", o.Report.Prefixes)
			}
		}
	})
}

var provenKinds = []vpref.Kind{disclose.BadDisclosure, disclose.DeniedRoute, disclose.ShorterRoute, disclose.Withheld, disclose.StrayRoute, disclose.Unwatched}

// A neighbour makes evidence out of what an honest elector signed: under every name, mixed
// across rounds and neighbours, signed by itself, and by challenges on old messages.
func TestNoEvidenceAgainstTheHonest(t *testing.T) {
	t.Parallel()
	Property(t, func(rt *rapid.T) {
		w := newWorld(rt, 2, 0, true)
		w.grantValues()
		s := w.network(w.keptMoments())
		liar, p := one(w.Rand, neighbours...), one(w.Rand, w.prefixes...)
		stale, before := s.grounds(liar, p), Must(s.Commit(t.Context(), sim.Cheat{}))[liar]
		w.send(s, w.keptMoments())
		round, ring := Must(s.Commit(t.Context(), sim.Cheat{}))[liar], s.Ring
		partOf := func(r *vpref.Round, asn uint32) sign.Signed {
			return disclosure(t.Context(), r, asn, s.Quote)[len(frame(nil)):]
		}
		genuine := partOf(round, liar)
		_, body, _ := genuine.Unverified()
		altered := bytes.Clone(genuine)
		altered[w.IntN(len(altered))] ^= 1 << w.IntN(8)
		files := []*evidence.File{{Kind: string(vpref.Equivocation), Items: map[string][]byte{"first": before.Signed, "second": round.Signed}}}
		file := func(kind vpref.Kind, at netip.Prefix, part sign.Signed) {
			files = append(files, &evidence.File{Kind: string(kind), Items: map[string][]byte{
				"terms": s.Terms[liar].Signed, "commitment": round.Signed, "disclosure": part, "prefix": wire.AppendPrefix(nil, at),
			}})
		}
		file(one(w.Rand, provenKinds[1:]...), p, genuine)
		other := neighbours[(slices.Index(neighbours, liar)+1)%len(neighbours)]
		for _, part := range []sign.Signed{genuine, altered, partOf(before, liar), partOf(round, other), keys[liar].Sign(disclose.Scheme.PartDomain, body[:len(body)-1])} {
			file(disclose.BadDisclosure, netip.Prefix{}, part)
		}
		for _, grounds := range []vpref.Grounds{one(w.Rand, stale, vpref.Grounds{}), s.grounds(liar, p)} {
			ch := Must(vpref.NewChallenge(keys[liar], s.Terms[liar], round.Commitment, p, grounds))
			answer := Must(round.Answer(ch, s.Latest(liar, p), s.Quote))
			if findings := Must(ch.Judge(ring, answer)); findings != nil {
				rt.Fatalf("an honest answer shows %v", findings)
			}
			files = append(files, &evidence.File{Kind: string(disclose.FailedChallenge), Items: map[string][]byte{"challenge": ch.Signed, "answer": answer}})
		}
		for i, f := range files {
			if v, err := f.Verify(ring); err == nil {
				rt.Fatalf("file %d proves %+v", i, v)
			}
		}
	})
}

// broken draws a moment in which the consumer's export is not one that it was promised.
func (w *world) broken() (moment, bool) {
	for range 30 {
		m := w.moment(false)
		m.exports[consumer], m.exports[consumers[1]] = m.inputs[one(w.Rand, neighbours...)], m.inputs[one(w.Rand, producers...)]
		owed := m.exports[consumer] != route.Null || m.inputs[consumer] == route.Null
		if owed && !slices.Contains(m.results(w.promises[consumer], false), m.exports[consumer]) {
			return m, true
		}
	}
	return moment{}, false
}

// Wherever the terms say that a promise can be relied on, each breach of it gives some
// neighbour evidence, however the elector lies about its bits, choices and messages.
func TestDetectionAndEvidence(t *testing.T) {
	t.Parallel()
	kinds := map[vpref.Kind]int{}
	Property(t, func(rt *rapid.T) {
		w := newWorld(rt, 12, 2, true)
		if w.IntN(4) > 0 {
			w.grantValues()
		}
		w.shuffleAccess(one(w.Rand, 0, 0, 20), one(w.Rand, 0, 2))
		s := newNetwork(w.policy)
		if s.Terms[consumer].Faults() != nil {
			rt.Skip("the consumer is told that it cannot verify")
		}
		var moments []moment
		for range w.prefixes {
			m, ok := w.broken()
			if !ok {
				rt.Skip("the promise is hard to break")
			}
			moments = append(moments, m)
		}
		w.send(s, moments)
		rounds := w.cheat(t, s, moments)
		proven, verified := map[netip.Prefix]bool{}, map[vpref.Kind]bool{}
		for _, o := range Must(s.Verify(t.Context(), rounds)) {
			for _, f := range o.Findings {
				if f.Evidence == nil {
					continue
				}
				if proven[f.Prefix] = true; !verified[f.Kind] {
					v, err := Must(evidence.Read(bytes.NewReader(f.Evidence.Marshal()))).Verify(s.Ring)
					if err != nil || v.Accused != elector || v.Prefix != f.Prefix {
						rt.Fatalf("the evidence of %s gives %+v, %v", f.Text, v, err)
					}
					verified[f.Kind], kinds[f.Kind] = true, kinds[f.Kind]+1
				}
			}
		}
		for i, p := range w.prefixes {
			if !proven[p] {
				rt.Fatalf("nobody can prove the breach at %s: %v", p, moments[i])
			}
		}
	})
	for _, kind := range []vpref.Kind{disclose.ShorterRoute, disclose.Withheld, disclose.StrayRoute, disclose.FailedChallenge} {
		if kinds[kind] == 0 && !t.Failed() {
			t.Errorf("no case came to %s: %v", kind, kinds)
		}
	}
}

// cheat commits truthfully, or drops a message, or shows any real routes as its choices
// and sets as few bits as it can.
func (w *world) cheat(t *testing.T, s network, moments []moment) sim.Rounds {
	state := s.State()
	for range one(w.Rand, 0, 0, 3) {
		asn, p := one(w.Rand, neighbours...), one(w.Rand, w.prefixes...)
		session := state[asn]
		table := one(w.Rand, &session.Inputs, &session.Exports)
		*table = table.Patched(route.Entry{Prefix: p, Route: route.Null})
		state[asn] = session
	}
	rounds := Must(s.Commit(t.Context(), sim.Cheat{Commits: state}))
	if w.IntN(5) == 0 {
		return rounds
	}
	forged := Must(s.sealed.Forge(t.Context(), state, s.Now, w.prefixes, func(v int, p netip.Prefix) route.Route {
		if w.policy.Plan.Vertices[v].Kind != graph.Choice {
			return disclose.Value(rounds[consumer], v, p)
		}
		m := moments[slices.Index(w.prefixes, p)]
		return one(w.Rand, route.Null, m.exports[consumer], m.inputs[one(w.Rand, neighbours...)], m.inputs[one(w.Rand, producers...)])
	}))
	for asn := range rounds {
		rounds[asn] = forged
	}
	return rounds
}

// A graph that is said to implement a promise never permits a route that the promise does not.
func TestImplementsIsSound(t *testing.T) {
	t.Parallel()
	verdicts := map[bool]int{}
	Property(t, func(rt *rapid.T) {
		for range 8 {
			w := newWorld(rt, 1, 9, true)
			plan := w.policy.Plan
			for _, asn := range consumers {
				for i, path := range []graph.Path{plan.Inside, plan.Outside} {
					inside := i == 0
					implements := plan.Differences(plan.Find(graph.Output, asn), path, w.policy.Promises[asn]) == nil
					if verdicts[implements]++; !implements && !inside && w.promises[asn] == w.graphs[asn] {
						rt.Fatalf("AS%d's graph does not implement itself", asn)
					}
					for i := 0; i < 20 && implements; i++ {
						m := w.moment(true)
						promised := m.results(w.promises[asn], false)
						for _, r := range m.results(w.graphs[asn], inside) {
							if !slices.Contains(promised, r) {
								rt.Fatalf("AS%d's graph permits %s, and its promise does not: %v", asn, r, m)
							}
						}
					}
				}
			}
		}
	})
	if min(verdicts[true], verdicts[false]) < enough && !t.Failed() {
		t.Errorf("the verdicts are one-sided: %v", verdicts)
	}
}

// If the routes kept the graph at one time in the window, the recorder finds such routes.
// With no choice, it calls broken what the neighbours would.
func TestSettle(t *testing.T) {
	t.Parallel()
	Property(t, func(rt *rapid.T) {
		w, granted := newWorld(rt, 1, 0, true), rapid.Bool().Draw(rt, "granted")
		if granted {
			w.grantValues()
			w.shuffleAccess(one(w.Rand, 0, 200), 0)
		}
		e := Must(disclose.Seal(w.policy, keys[elector]))
		var kept moment
		for range 60 {
			kept = w.kept(false)
			if err := e.Settle(w.prefixes[0], choicesOf(kept)); err != nil {
				rt.Fatalf("%v settles with %v", kept, err)
			}
		}
		broken, ok := w.broken()
		if !ok || !granted {
			return
		}
		if err := e.Settle(w.prefixes[0], choicesOf(broken)); !errors.Is(err, vpref.ErrBroken) {
			rt.Fatalf("%v settles with %v", broken, err)
		}
		choices := choicesOf(broken, kept)
		Check(rt, e.Settle(w.prefixes[0], choices))
		state := vpref.State{}
		for _, c := range choices {
			state[c.Neighbour] = vpref.Session{Inputs: route.Table{}.Patched(route.Entry{Prefix: w.prefixes[0], Route: c.Inputs[0]}), Exports: route.Table{}.Patched(route.Entry{Prefix: w.prefixes[0], Route: c.Exports[0]})}
		}
		round := Must(e.Commit(t.Context(), state, start, [32]byte{}))
		for _, asn := range neighbours {
			for _, f := range check(t.Context(), e, round, asn, vpref.View{Session: state[asn]}).Findings {
				if f.Evidence != nil {
					rt.Fatalf("after settling, AS%d finds: %s", asn, f.Text)
				}
			}
		}
	})
}
