package disclose_test

import (
	"bytes"
	"fmt"
	"maps"
	"net/netip"
	"slices"
	"strings"
	"testing"

	"github.com/routeproof/routeproof/internal/bgp/rib"
	"github.com/routeproof/routeproof/internal/promise/mtt"
	"github.com/routeproof/routeproof/internal/promise/pvr/disclose"
	"github.com/routeproof/routeproof/internal/promise/pvr/policy"
	"github.com/routeproof/routeproof/internal/promise/route"
	"github.com/routeproof/routeproof/internal/promise/sign"
	"github.com/routeproof/routeproof/internal/promise/vpref"
	. "github.com/routeproof/routeproof/internal/testbed/testenv"
)

func sealed(text string) *disclose.Elector {
	return Must(disclose.Seal(Must(policy.Parse("test.pvr", []byte(text))), keys[elector]))
}

func kindsOf(r *vpref.Report) (kinds []vpref.Kind) {
	for _, f := range r.Findings {
		kinds = append(kinds, f.Kind)
	}
	return kinds
}

func TestSessionDown(t *testing.T) {
	e, state := sealed(figure2), maps.Clone(figure2State)
	state[64502] = vpref.Session{Inputs: state[64502].Inputs, Down: true}
	state[consumer] = vpref.Session{Exports: route.Table{{Prefix: watched, Route: long}}}
	round := Must(e.Commit(t.Context(), state, start, mtt.Seed{}))
	expect(t, kindsOf(check(t.Context(), e, round, consumer, vpref.View{Session: state[consumer]})))
	expect(t, kindsOf(check(t.Context(), e, round, 64502, vpref.View{Session: figure2State[64502]})), vpref.SessionDown)
	expect(t, kindsOf(check(t.Context(), e, round, 64502, vpref.View{Session: figure2State[64502], MayBeDown: true})))
}

func TestRoutesFromTheWindow(t *testing.T) {
	e := sealed(figure2)
	round := Must(e.Commit(t.Context(), figure2State, start, mtt.Seed{}))
	others := map[netip.Prefix][]route.Route{watched: {short}}
	expect(t, kindsOf(check(t.Context(), e, round, 64502, vpref.View{})), vpref.InputMismatch)
	expect(t, kindsOf(check(t.Context(), e, round, 64502, vpref.View{OtherInputs: others})))
	expect(t, kindsOf(check(t.Context(), e, round, consumer, vpref.View{})), vpref.ExportMismatch)
	expect(t, kindsOf(check(t.Context(), e, round, consumer, vpref.View{OtherExports: others})))
}

// A router may cut a path into other segments when it passes it on.
func TestRecutPath(t *testing.T) {
	e, state := sealed(figure2+"allow 64501 value to(64510)"), maps.Clone(figure2State)
	recut := Must(route.New(rib.Path("").Add(rib.Sequence, 64502)+rib.Path("").Add(rib.Sequence, 1), ""))
	state[consumer] = vpref.Session{Exports: route.Table{{Prefix: watched, Route: recut}}}
	round := Must(e.Commit(t.Context(), state, start, mtt.Seed{}))
	expect(t, kindsOf(check(t.Context(), e, round, consumer, vpref.View{Session: state[consumer]})))
}

// A producer's huge routes, in many parts and any range, never make an honest disclosure false.
func TestPartsAndRanges(t *testing.T) {
	e := sealed(strings.Replace(figure2, "\n", "\nscope 10.0.0.0/8 192.0.2.0/24\n", 1))
	var tags []uint32
	for i := range uint32(2000) {
		tags = append(tags, i)
	}
	huge := long.With(route.NewTags(tags, nil))
	var inputs route.Table
	for i := range 700 {
		r := long
		if i < 150 {
			r = huge
		}
		inputs = append(inputs, route.Entry{Prefix: netip.PrefixFrom(netip.AddrFrom4([4]byte{10, byte(i >> 8), byte(i), 0}), 24), Route: r})
	}
	session := vpref.Session{Inputs: inputs.Patched(route.Entry{Prefix: netip.MustParsePrefix("11.0.0.0/8"), Route: long})}
	round := Must(e.Commit(t.Context(), vpref.State{64501: session}, start, mtt.Seed{}))
	checker := vpref.Checker{Keys: sign.RingOf(keys[elector]), Terms: Must(e.TermsOf(64501)), Commitment: round.Commitment, View: vpref.View{Session: session}}
	for within, want := range map[route.Range]int{
		route.All(): 700, route.Subtree(netip.MustParsePrefix("10.1.0.0/16")): 256, route.Only(inputs[9].Prefix): 1, route.Only(watched): 0,
	} {
		var out bytes.Buffer
		Check(t, round.Prove(t.Context(), &out, 64501, within, nil))
		data := slices.Clone(out.Bytes())
		if report := Must(checker.Check(t.Context(), &out, within)); report.Total > 0 || report.Inputs != want || report.Bytes != int64(len(data)) {
			t.Errorf("for %s: %+v", within, report)
		}
		if _, err := checker.Check(t.Context(), bytes.NewReader(data), route.All()); (err == nil) != (want == 700) {
			t.Errorf("%s passes for the whole table: %v", within, err)
		}
	}
}

// The route that is shown to have lost is the same each time, and no more likely to be the
// longest or the first than any other that qualifies.
func TestWitnessTellsNothingOfTheRest(t *testing.T) {
	e, state := sealed(figure2), vpref.State{}
	var prefixes []netip.Prefix
	for i := range 200 {
		prefixes = append(prefixes, netip.PrefixFrom(netip.AddrFrom4([4]byte{10, byte(i), 0, 0}), 16))
	}
	table := func(r route.Route) (t route.Table) {
		for _, p := range prefixes {
			t = append(t, route.Entry{Prefix: p, Route: r})
		}
		return t
	}
	for _, r := range []route.Route{route.Via(64501), short, route.Via(64503, 2, 1)} {
		state[r.Neighbour()] = vpref.Session{Inputs: table(r)}
	}
	state[consumer] = vpref.Session{Exports: table(route.Via(64501))}
	first, second := Must(e.Commit(t.Context(), state, start, mtt.Seed{1})), Must(e.Commit(t.Context(), state, start.Add(1e9), mtt.Seed{2}))
	usual, shorts := e.Origin(consumer)[Must(e.Terms(consumer)).View.Values[0]], 0
	for _, p := range prefixes {
		if disclose.Value(first, usual, p) != disclose.Value(second, usual, p) {
			t.Fatalf("two commitments show two routes to %s", p)
		} else if disclose.Value(first, usual, p) == short {
			shorts++
		}
	}
	if shorts < 70 || shorts > 130 {
		t.Errorf("%d of 200 are the shorter route", shorts)
	}
}

// A better route has reached all but one of many neighbours.
func TestSettleAmongManyNeighbours(t *testing.T) {
	var many []uint32
	for i := range uint32(30) {
		many = append(many, 65000+i)
	}
	for _, promise := range []string{"promise minimum(64501, 64502) to 64510 many", "promise no_longer(64501, 64502, than = many) to 64510"} {
		choices := []vpref.Choice{
			{Neighbour: 64501, Inputs: []route.Route{long}, Exports: []route.Route{route.Null}},
			{Neighbour: 64502, Inputs: []route.Route{short, route.Null}, Exports: []route.Route{route.Null}},
			{Neighbour: consumer, Inputs: []route.Route{route.Null}, Exports: []route.Route{long}},
		}
		for _, asn := range many {
			choices = append(choices, vpref.Choice{Neighbour: asn, Inputs: []route.Route{route.Null}, Exports: []route.Route{short, long}})
		}
		e := sealed(fmt.Sprintf("elector 64500\ngroup many = %v\n%s\nallow needed", many, promise))
		Check(t, e.Settle(watched, choices))
		if settled := choices[1].Inputs[0] == route.Null || !slices.ContainsFunc(choices, func(c vpref.Choice) bool { return c.Exports[0] == short }); !settled {
			t.Errorf("%s settles on %v", promise, choices)
		}
	}
}
