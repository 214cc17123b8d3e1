package disclose_test

import (
	"bytes"
	"encoding/binary"
	"net/netip"
	"slices"
	"strings"
	"testing"

	"github.com/routeproof/routeproof/internal/promise/mtt"
	"github.com/routeproof/routeproof/internal/promise/pvr/disclose"
	"github.com/routeproof/routeproof/internal/promise/pvr/policy"
	"github.com/routeproof/routeproof/internal/promise/route"
	"github.com/routeproof/routeproof/internal/promise/sign"
	"github.com/routeproof/routeproof/internal/promise/sim"
	"github.com/routeproof/routeproof/internal/promise/vpref"
	. "github.com/routeproof/routeproof/internal/testbed/testenv"
)

const figure2 = `elector 64500
usual = exists(64502, 64503)
promise minimum(64501, usual) to 64510
watch 192.0.2.0/24 for 64510
allow needed
allow 64510 value usual
`

var (
	watched      = netip.MustParsePrefix("192.0.2.0/24")
	short, long  = route.Via(64502, 1), route.Via(64501, 3, 2, 1)
	figure2State = vpref.State{
		64501: {Inputs: route.Table{{Prefix: watched, Route: long}}},
		64502: {Inputs: route.Table{{Prefix: watched, Route: short}}},
		64510: {Exports: route.Table{{Prefix: watched, Route: short}}},
	}
)

func exporting(t testing.TB, text string, export route.Route) network {
	s := newNetwork(Must(policy.Parse("test.pvr", []byte(text))))
	Check(t, s.Offer(64501, route.Entry{Prefix: watched, Route: long}))
	Check(t, s.Offer(64502, route.Entry{Prefix: watched, Route: short}))
	Check(t, s.Export(consumer, route.Entry{Prefix: watched, Route: export}))
	return s
}

// kindsFound lists what a neighbour finds, and verifies all the evidence.
func kindsFound(t *testing.T, s network, rounds sim.Rounds, asn uint32) (kinds []vpref.Kind) {
	for _, o := range Must(s.Verify(t.Context(), rounds)) {
		for _, f := range o.Findings {
			if f.Evidence != nil {
				Must(f.Evidence.Verify(s.Ring))
			}
			if o.Neighbour == asn {
				kinds = append(kinds, f.Kind)
			}
		}
	}
	return kinds
}

func everybody(s network, r *vpref.Round) sim.Rounds {
	rounds := sim.Rounds{}
	for asn := range s.Terms {
		rounds[asn] = r
	}
	return rounds
}

func expect(t *testing.T, got []vpref.Kind, want ...vpref.Kind) {
	t.Helper()
	if !slices.Equal(got, want) {
		t.Errorf("found %v, want %v", got, want)
	}
}

func TestEquivocationIsCaught(t *testing.T) {
	s := exporting(t, figure2, long)
	shown := s.State()
	delete(shown, 64502)
	rounds := Must(s.Commit(t.Context(), sim.Cheat{Shows: shown, Victim: consumer, Equivocates: true}))
	expect(t, kindsFound(t, s, rounds, consumer), vpref.Equivocation)
	expect(t, kindsFound(t, s, rounds, 64503), vpref.Equivocation)
}

func TestDeniedRoute(t *testing.T) {
	s := exporting(t, figure2, long)
	claimed := s.State()
	delete(claimed, 64502)
	round := Must(s.Elector.Commit(t.Context(), claimed, start, mtt.Seed{}))
	// The round keeps the map, so its disclosure now admits the route that its bits deny.
	claimed[64502] = s.State()[64502]
	expect(t, kindsFound(t, s, everybody(s, round), 64502), disclose.DeniedRoute)
}

// Figure 2 rests on the route that lost being real.
func TestMadeUpChoice(t *testing.T) {
	s := exporting(t, figure2, long)
	round := Must(s.sealed.Forge(t.Context(), s.State(), start, []netip.Prefix{watched}, func(int, netip.Prefix) route.Route { return route.Via(64502, 9, 9, 9, 1) }))
	expect(t, kindsFound(t, s, everybody(s, round), consumer), disclose.Unbacked)
}

// A consumer is never left to think that all is well while it cannot tell.
func TestTermsThatFallShort(t *testing.T) {
	for old, changed := range map[string]string{
		"allow 64510 value usual":   "",
		"allow needed":              "allow 64510 read walk usual",
		"promise minimum(64501, us": "export exists(64501, usual) to 64510\npromise minimum(64501, us",
	} {
		text := strings.Replace(figure2, old, changed, 1)
		s := exporting(t, text, short)
		expect(t, kindsFound(t, s, Must(s.Commit(t.Context(), sim.Cheat{})), consumer), disclose.Unverifiable)
		if _, err := disclose.Scheme.Parse("test.pvr", []byte(text), keys[elector]); err == nil || !strings.Contains(err.Error(), "pvr check") {
			t.Errorf("without %q the recorder takes the policy: %v", old, err)
		}
	}
}

func TestProducerCannotBeSparedItsDuty(t *testing.T) {
	s := exporting(t, figure2, short)
	if _, err := disclose.OpenTerms(s.Ring, Must(s.sealed.HideEdges(64502))); err == nil || !strings.Contains(err.Error(), "not the part that others are told it checks") {
		t.Errorf("terms without the duty open with %v", err)
	}
}

func frame(parts ...sign.Signed) []byte {
	out := []byte(disclose.Scheme.FirstLine)
	for _, part := range parts {
		out = append(binary.BigEndian.AppendUint32(out, uint32(len(part))), part...)
	}
	return out
}

// No byte can be changed, by the elector or on the way, and none dropped or added.
func TestAlteredDisclosureIsCaught(t *testing.T) {
	s := exporting(t, strings.Replace(figure2, "192.0.2.0/24", "0.0.0.0/0", 1), route.Null)
	everything := netip.MustParsePrefix("0.0.0.0/0")
	Check(t, s.Offer(64501, route.Entry{Prefix: everything, Route: route.Via(64501)}))
	Check(t, s.Offer(64502, route.Entry{Prefix: everything, Route: short}))
	Check(t, s.Export(consumer, route.Entry{Prefix: everything, Route: route.Via(64501)}))
	round := Must(s.Commit(t.Context(), sim.Cheat{}))[consumer]
	checker := vpref.Checker{Keys: s.Ring, Terms: s.Terms[consumer], Commitment: round.Commitment, View: vpref.View{Session: s.State()[consumer]}}
	clean := func(data []byte) bool {
		report, err := checker.Check(t.Context(), bytes.NewReader(data), route.All())
		return err == nil && report.Total == 0
	}
	whole := disclosure(t.Context(), round, consumer, s.Quote)
	if !clean(whole) || clean(append(whole, 0)) || clean(append(frame(), 0xff, 0xff, 0xff, 0xff)) {
		t.Fatal("the honest disclosure is not the only clean one")
	}
	_, body, _ := sign.Signed(whole[len(frame(nil)):]).Unverified()
	for i := 0; i < len(whole); i += 7 {
		altered := bytes.Clone(whole)
		if altered[i] ^= 1; clean(altered) || clean(whole[:i]) {
			t.Fatalf("a change or a cut at byte %d passes", i)
		}
	}
	for i := range body {
		altered := bytes.Clone(body)
		if altered[i] ^= 1; clean(frame(keys[elector].Sign(disclose.Scheme.PartDomain, altered))) {
			t.Fatalf("the elector can change byte %d of %d", i, len(body))
		}
	}
}

func TestWatchedPrefixCannotBeLeftOut(t *testing.T) {
	s := exporting(t, figure2, route.Null)
	round := Must(s.Commit(t.Context(), sim.Cheat{}))[consumer]
	commitment := round.Signed.Digest()
	// From 0.0.0.0/0 to the end, up, and with no claims.
	empty := keys[elector].Sign(disclose.Scheme.PartDomain, slices.Concat(commitment[:], digestOf(s.Terms[consumer]), []byte{0, 255, 0, 0}))
	report := Must(vpref.Checker{Keys: s.Ring, Terms: s.Terms[consumer], Commitment: round.Commitment}.Check(t.Context(), bytes.NewReader(frame(empty)), route.All()))
	if report.Total != 1 || Must(report.Findings[0].Evidence.Verify(s.Ring)).Kind != string(disclose.Unwatched) {
		t.Errorf("found %+v", report)
	}
}
