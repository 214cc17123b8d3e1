package sim

import (
	"fmt"
	"math"
	"math/rand/v2"
	"net/netip"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/gaissmai/bart"

	"github.com/routeproof/routeproof/internal/bgp/routing"
	"github.com/routeproof/routeproof/internal/ops/config"
	"github.com/routeproof/routeproof/internal/ops/status"
	"github.com/routeproof/routeproof/internal/probe/engine"
	"github.com/routeproof/routeproof/internal/probe/grants"
	"github.com/routeproof/routeproof/internal/probe/protocol"
	"github.com/routeproof/routeproof/internal/trust/portal"
)

// These tests hold the verifier's decisions to what an operator is promised, with the default timers.

type scenario struct {
	*verifier
	t *testing.T
}

func start(t *testing.T, s *engine.Settings, provers []uint32, paths ...*path) scenario {
	t.Parallel()
	return scenario{newVerifier(rand.New(rand.NewPCG(1, 2)), s, provers, paths...), t}
}

// healthy is a verified route through AS1, AS2 and AS3.
func healthy(t *testing.T) (scenario, *path) {
	p := clean(1, 2, 3)
	v := start(t, defaultSettings(), p.ases, p)
	v.await(15*time.Second, status.OK)
	return v, p
}

// watching returns the default options, with statistics of its own for the destination.
func watching() engine.Options {
	o := engine.Defaults()
	o.ASN, o.ReturnAddress.Addr, o.Watch = ownAS, source, []config.Prefix{{Prefix: destination}}
	return o
}

// beside returns a clean path to the nth /24 after the destination.
func beside(n byte, ases ...uint32) *path {
	p := clean(ases...)
	p.to = netip.AddrFrom4([4]byte{198, 19, n, 1})
	return p
}

func (v scenario) await(limit time.Duration, state status.State) *status.Route {
	v.t.Helper()
	if !v.runUntil(limit, func() bool { return v.route().State == state }) {
		v.t.Fatalf("not %s within %v: %s: %s", state, limit, v.route().State, v.route().Reason)
	}
	return v.route()
}

// awaitNotice takes the next one.
func (v scenario) awaitNotice(limit time.Duration, kind status.AlertKind, suspects ...uint32) status.Alert {
	v.t.Helper()
	if !v.runUntil(limit, func() bool { return len(v.notices) > 0 }) {
		v.t.Fatalf("no notice within %v: %s: %s", limit, v.route().State, v.route().Reason)
	}
	a := v.notices[0]
	if v.notices = v.notices[1:]; a.Kind != kind || !slices.Equal(a.Suspects, suspects) {
		v.t.Fatalf("got %s %v (%s); want %s %v", a.Kind, a.Suspects, a.Summary, kind, suspects)
	}
	return a
}

// wantQuiet lets a minute pass, and wants no fault so far, and some probes voided for a cause.
func (v scenario) wantQuiet(cause string) {
	v.t.Helper()
	if v.run(time.Minute); v.faults+len(v.notices) > 0 || cause != "" && v.report.Voided[cause] == 0 {
		v.t.Fatalf("%d faults, notices %+v, voided %v", v.faults, v.notices, v.report.Voided)
	}
}

func divert(p *path) { p.adversaries = []adversary{{place: 0, move: Drop, share: 1}} }

func TestADiversionPagesOnceAndRecovers(t *testing.T) {
	v, p := healthy(t)
	v.wantQuiet("")
	divert(p)
	fired := v.awaitNotice(15*time.Second, status.RouteFault, 1, 2)
	v.run(time.Minute)
	p.adversaries = nil
	if a := v.awaitNotice(2*time.Minute, status.RouteFault, 1, 2); a.Status != status.Resolved || a.ID != fired.ID || v.route().State != status.OK {
		t.Errorf("%+v", a)
	}
	if totals := v.report.Provers; totals[1].Missing != 0 || totals[2].Missing < 600 || totals[2].Secrets == 0 || len(v.route().History) < 30 {
		t.Errorf("%+v, with %d samples", totals, len(v.route().History))
	}
}

func TestEachProverGetsItsRateWhateverTheTraffic(t *testing.T) {
	v, p := healthy(t)
	for _, packets := range []float64{10_000, 1e6, 1000} {
		p.packets = packets
		v.run(3 * time.Minute)
		before := v.report.Provers[2].Valid
		if v.run(time.Minute); math.Abs(float64(v.report.Provers[2].Valid-before)-600) > 100 {
			t.Errorf("%d probes in a minute at %v packets a second", v.report.Provers[2].Valid-before, packets)
		}
	}
}

func TestRepliesThatWeDroppedBlameNobodyAndClearNobody(t *testing.T) {
	v, p := healthy(t)
	p.loss = 1
	v.runUntil(15*time.Second, func() bool { v.overflow = 100; return false })
	if r := v.route(); r.State != status.Unverified || !strings.Contains(r.Reason, "socket for replies overflows") {
		t.Errorf("%s: %s", r.State, r.Reason)
	}
	p.loss = 0
	v.wantQuiet("socket_drops")
}

func TestADroppedDatagramExplainsOneMissingReply(t *testing.T) {
	v, p := healthy(t)
	p.adversaries = []adversary{{place: 0, move: Drop, share: 1}}
	v.runUntil(15*time.Second, func() bool {
		if v.now%(3*time.Second) == 0 {
			v.overflow = 1
		}
		return false
	})
	if r, voided := v.route(), v.report.Voided["socket_drops"]; r.State != status.Faulty || voided == 0 || voided > 5 {
		t.Errorf("%s after %d probes were voided: %s", r.State, voided, r.Reason)
	}
}

func TestOurOwnDropsDoNotExcuseAnInvalidReply(t *testing.T) {
	v, p := healthy(t)
	p.adversaries, v.overflow = []adversary{{place: 0, move: Insert, share: 1}}, 1000
	v.runUntil(10*time.Second, func() bool { v.overflow = 1000; return false })
	if r := v.await(5*time.Second, status.Faulty); r.Fault != status.WrongPredecessor {
		t.Errorf("%+v", r)
	}
}

func TestJunkIsCountedAndChangesNothing(t *testing.T) {
	v, _ := healthy(t)
	v.inbox = append(v.inbox, nil, new(protocol.Reply))
	if v.wantQuiet(""); v.report.FakeReplies != 2 {
		t.Errorf("%d fakes", v.report.FakeReplies)
	}
}

func TestAnOutageThatIsReportedLateIsTakenBack(t *testing.T) {
	v, p := healthy(t)
	from := v.now
	p.adversaries = []adversary{{place: 2, mute: true}}
	v.run(8 * time.Second)
	if p.adversaries = nil; v.route().State == status.OK {
		t.Fatal("the outage went unnoticed")
	}
	v.provers[3].outages = []grants.Outage{{From: from, To: v.now, Cause: portal.Overload}}
	v.wantQuiet("prover_overload")
}

func TestAnOutageThatIsKnownInTimeNeverReachesTheTests(t *testing.T) {
	v, p := healthy(t)
	p.adversaries = []adversary{{place: 2, mute: true}}
	for from := v.now; v.now < from+25*time.Second; v.advance() {
		v.provers[3].outages = append(v.provers[3].outages, grants.Outage{From: from, To: v.now, Cause: portal.Collisions})
	}
	p.adversaries = nil
	if v.wantQuiet("prover_collisions"); v.report.Provers[3].Missing > 100 {
		t.Errorf("%+v", v.report.Provers[3])
	}
}

func TestAStoppedProverIsSilentNotDiverted(t *testing.T) {
	for _, asn := range []uint32{2, 3} { // a later prover vouches for the one, and only its portal for the other
		t.Run(fmt.Sprint(asn), func(t *testing.T) {
			v, _ := healthy(t)
			v.provers[asn].down = true
			v.awaitNotice(15*time.Second, status.ProverFault)
		})
	}
}

func TestAProverThatStartsToSampleIsNotBlamed(t *testing.T) {
	v, p := healthy(t)
	v.provers[3].terms.Sampling = 0.2
	v.wantQuiet("terms_changed")
	if got := v.await(time.Minute, status.OK).Provers[2].ExpectedRate; math.Abs(got-0.2*expectedRate) > 1e-9 {
		t.Errorf("the expected rate is %v", got)
	}
	p.adversaries = []adversary{{place: 1, move: Drop, share: 1}}
	v.awaitNotice(time.Minute, status.RouteFault, 2, 3)
}

func TestWithoutSecretsTheVerifierSaysThatItIsBlind(t *testing.T) {
	v := start(t, defaultSettings(), []uint32{1}, clean(1))
	v.provers[1].unreachable = true
	if a := v.awaitNotice(6*time.Minute, status.NotVerifying); !strings.Contains(a.Reason, "the portal is unreachable") {
		t.Errorf("%+v", a)
	}
	v.provers[1].unreachable = false
	v.await(time.Minute, status.OK)
}

func TestGrantsRollOverUnnoticedAndAWithdrawnOneBlamesNobody(t *testing.T) {
	v := start(t, defaultSettings(), []uint32{1}, clean(1))
	v.await(15*time.Second, status.OK)
	if v.runUntil(3*portal.MinGeneration, func() bool { return v.route().State != status.OK }) || len(v.report.Voided) > 0 {
		t.Fatalf("%s; voided %v", v.route().Reason, v.report.Voided)
	}
	v.secrets.grants = nil // the portal lists none of them any more
	v.wantQuiet("")
	v.await(time.Second, status.OK)
}

func TestARerouteIsNotHeldAgainstThePrefixesThatStay(t *testing.T) {
	o, moved := engine.Defaults(), beside(1, 1, 2)
	o.Busiest = 0
	v := start(t, settings(o, engine.FeedBudget), []uint32{1, 2}, clean(1, 2), moved)
	v.await(15*time.Second, status.OK)
	moved.ases = []uint32{1, 4, 2}
	v.run(8 * time.Second)
	v.announce(moved.prefix(), moved.ases...)
	v.wantQuiet("route_change")
	if r := v.report.Routes; len(r) != 2 || r[0].State != status.OK || r[1].State != status.OK || r[1].Prefix != moved.prefix() {
		t.Errorf("%+v", r)
	}
}

func TestAWithdrawnMoreSpecificIsNotHeldAgainstItsParent(t *testing.T) {
	p, parent := clean(1, 2), netip.MustParsePrefix("198.19.0.0/16")
	o := engine.Defaults()
	o.Busiest = 0
	v := start(t, settings(o, engine.FeedBudget), p.ases, p)
	v.announce(parent, 1, 2)
	v.wantQuiet("")
	before := v.report.Voided["route_change"]
	v.table.Apply(routing.Batch{Routes: []routing.KernelRoute{{Op: routing.Delete, Prefix: destination, Via: []routing.Neighbour{neighbours[0].Neighbour}}}})
	v.withdraw(destination, 0)
	if v.wantQuiet(""); v.report.Voided["route_change"] < before+100 || v.route().Prefix != parent || v.route().State != status.OK {
		t.Errorf("%+v", v.route())
	}
}

func TestABusyPrefixDoesNotDrownASmallOne(t *testing.T) {
	small := beside(1, 1, 2)
	small.packets = 200
	v := start(t, defaultSettings(), small.ases, clean(1, 2), small)
	v.wantQuiet("")
	divert(small)
	if a := v.awaitNotice(20*time.Second, status.RouteFault, 1, 2); a.Prefix != small.prefix() || a.Prefixes != 1 {
		t.Errorf("%+v", a)
	}
}

func TestARouteWithoutTrafficIsIdleUnlessItHasCover(t *testing.T) {
	o, p := watching(), clean(1, 2)
	v := start(t, settings(o, 20), p.ases, p)
	v.await(15*time.Second, status.OK)
	p.packets = 0
	v.await(40*time.Second, status.Idle)
	v.awaitNotice(6*time.Minute, status.NoProbes)

	o.CoverTo = []config.Addr{{Addr: p.to}}
	v.engine.Configure(settings(o, 20), v.issuers)
	if r := v.await(time.Minute, status.OK); !r.CoverTraffic || !strings.Contains(r.Reason, "cover traffic") {
		t.Errorf("%+v", r)
	}
	v.awaitNotice(2*time.Minute, status.NoProbes)
	divert(p)
	v.awaitNotice(time.Minute, status.RouteFault, 1, 2)
}

func withOptions() *engine.Settings {
	carriers := new(bart.Table[engine.Carriage])
	carriers.Insert(destination, engine.Carriage{Carrier: protocol.CarrierOption, MTU: 1400})
	return engine.NewSettings(watching(), 20, nil, carriers)
}

func TestAHarmfulCarrierNeverTouchesUsersPackets(t *testing.T) {
	p := clean(1, 2)
	p.dropsOptions = true
	v := start(t, withOptions(), p.ases, p)
	v.wantQuiet("")
	if r := v.route(); r.State != status.Unverified || !strings.Contains(r.Reason, "fails here") || v.stamper.routes[1].counters.Started > 0 {
		t.Errorf("%s: %s; %+v", r.State, r.Reason, v.stamper.routes[1].counters)
	}
	p.dropsOptions = false
	v.engine.Configure(withOptions(), v.issuers) // which tries it again at once
	v.await(30*time.Second, status.OK)
}

func TestACarrierThatTurnsHarmfulIsOurFaultButADiversionIsNot(t *testing.T) {
	p := clean(1, 2)
	v := start(t, withOptions(), p.ases, p)
	v.await(30*time.Second, status.OK)
	p.dropsOptions = true
	if v.wantQuiet("carrier_unsafe"); !v.stamper.routes[1].plan.Paused {
		t.Error("it is still stamped")
	}
	p.dropsOptions = false
	v.await(11*time.Minute, status.OK)
	v.run(2 * time.Minute)
	v.notices = nil // it was blind for long enough to say so
	divert(p)
	v.awaitNotice(30*time.Second, status.RouteFault, 1, 2)
}

func TestAReportedMTUStandsForTenMinutes(t *testing.T) {
	v := start(t, withOptions(), []uint32{1}, clean(1))
	v.await(30*time.Second, status.OK)
	v.stamper.routes[1].learnedMTU = 1300
	for _, want := range []int{1300, 1400} {
		if v.run(6 * time.Minute); v.route().PathMTU != want {
			t.Errorf("the MTU is %d, want %d", v.route().PathMTU, want)
		}
	}
}

func TestAReloadKeepsTheEvidenceOfRoutesThatStay(t *testing.T) {
	p := clean(1, 2, 3)
	static := func(rate float64) *engine.Settings {
		routes := []engine.StaticRoute{{Prefix: destination, Path: p.ases, Rate: rate}}
		return engine.NewSettings(watching(), 3*rate, routes, new(bart.Table[engine.Carriage]))
	}
	v := start(t, static(10), p.ases, p)
	before := *v.await(15*time.Second, status.OK)
	v.engine.Configure(static(40), v.issuers)
	v.run(time.Minute)
	if r := v.route(); r.ID != before.ID || r.Scope != status.Static || r.Since != before.Since || r.Provers[0].Sent < 2000 {
		t.Errorf("%+v", r)
	}
	v.engine.Configure(static(40), v.issuers[:2])
	if v.wantQuiet("route_change"); len(v.route().Provers) != 2 || len(v.report.Portals) != 2 || v.route().State != status.OK {
		t.Errorf("%+v", v.report)
	}
}

func TestPrefixesThatFindNoRoomAreVerifiedOnceThereIs(t *testing.T) {
	var paths []*path
	for n := range byte(maxRoutes + 5) {
		paths = append(paths, beside(n, 100+uint32(n), 1))
	}
	v := start(t, defaultSettings(), []uint32{1}, paths...)
	if v.run(time.Second); v.report.VerifiedPrefixes == 0 || v.report.VerifiedPrefixes >= maxRoutes {
		t.Fatalf("%d verified", v.report.VerifiedPrefixes)
	}
	for _, p := range paths[:20] {
		p.ases = []uint32{7} // which has no prover
		v.announce(p.prefix(), p.ases...)
	}
	if v.wantQuiet(""); v.report.VerifiedPrefixes != len(paths)-20 {
		t.Errorf("%d verified", v.report.VerifiedPrefixes)
	}
}

func TestIPv6IsListedButLeftAloneWithoutACarrier(t *testing.T) {
	v := start(t, defaultSettings(), []uint32{1})
	v.announce(netip.MustParsePrefix("2001:db8::/32"), 1)
	if r := v.await(time.Second, status.Unverified); !strings.Contains(r.Reason, "IPv6 has no ID field") || len(r.Provers) > 0 {
		t.Errorf("%+v", r)
	}
}

func TestAnAlertOnASegmentNamesThePrefixThatFails(t *testing.T) {
	o, broken := engine.Defaults(), beside(2, 1, 2)
	o.Busiest = 0
	v := start(t, settings(o, engine.FeedBudget), broken.ases, clean(1, 2), beside(1, 1, 2), broken)
	v.await(15*time.Second, status.OK)
	divert(broken)
	if a := v.awaitNotice(time.Minute, status.RouteFault, 1, 2); a.Prefixes != 3 || !slices.Equal(a.Examples, []netip.Prefix{broken.prefix()}) {
		t.Errorf("%+v", a)
	}
}
