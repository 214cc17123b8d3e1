package sim

import (
	"math/rand/v2"
	"net/netip"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/gaissmai/bart"

	"github.com/routeproof/routeproof/internal/bgp/rib"
	"github.com/routeproof/routeproof/internal/bgp/routing"
	"github.com/routeproof/routeproof/internal/ops/config"
	"github.com/routeproof/routeproof/internal/ops/status"
	"github.com/routeproof/routeproof/internal/probe/engine"
	"github.com/routeproof/routeproof/internal/probe/grants"
)

// These tests put the verifier through what happens on honest networks, and then through a real detour.

// multihomed has a main path through AS1 and AS2, and a backup through AS4. Both end in AS3.
func multihomed(t *testing.T, s *engine.Settings) (v scenario, main, backup *path) {
	main, backup = clean(1, 2, 3), clean(4, 3)
	main.flows, backup.flows, backup.uplink, backup.packets = 32, 32, 1, 0
	v = start(t, s, []uint32{1, 2, 3}, main)
	v.paths = append(v.paths, backup)
	v.await(15*time.Second, status.OK)
	return v, main, backup
}

func (v scenario) withdraw(prefix netip.Prefix, uplink byte) {
	v.table.Apply(routing.Batch{Feed: routing.FirstFeed, Events: []rib.Event{{Kind: rib.Withdraw, Peer: rib.Peer{Address: neighbours[uplink].Addr}, Prefix: prefix}}})
}

func insert(p *path) { p.adversaries = []adversary{{place: 0, move: Insert, share: 1}} }

func staticSettings() *engine.Settings {
	return engine.NewSettings(watching(), 30, []engine.StaticRoute{{Prefix: destination, Path: []uint32{1, 2, 3}, Rate: probeRate}}, new(bart.Table[engine.Carriage]))
}

func (v scenario) wantUnverified(r *status.Route, reason string) {
	v.t.Helper()
	if r.State != status.Unverified || !strings.Contains(r.Reason, reason) {
		v.t.Fatalf("%s: %s", r.State, r.Reason)
	}
}

func TestEachLegIsJudgedByItsOwnPath(t *testing.T) {
	for name, c := range map[string]struct {
		share  float64
		kernel []byte
		within time.Duration
	}{"ECMP": {0.5, []byte{0, 1}, 15 * time.Second}, "a rule": {0.05, []byte{0}, 30 * time.Second}, "a wrong plan": {1, []byte{0}, 15 * time.Second}} {
		t.Run(name, func(t *testing.T) {
			v, main, backup := multihomed(t, defaultSettings())
			v.advertise(destination, 1, backup.ases...)
			v.install(destination, c.kernel...)
			main.packets, backup.packets = (1-c.share)*10_000, c.share*10_000
			main.masquerade, backup.masquerade = netip.MustParseAddr("203.0.113.1"), netip.MustParseAddr("198.51.100.1")
			v.wantQuiet("other_neighbour")
			v.wantQuiet("")
			if r := v.report.Routes; len(r) != 2 || (r[0].State == status.OK) != (c.share < 1) || r[1].State != status.OK || r[1].NextHop != "192.0.2.2 on up1" || v.report.VerifiedPrefixes != 1 {
				t.Fatalf("%+v", v.report.Status)
			}
			// The other leg's predecessor is not this one's.
			backup.ases = []uint32{4, 2, 3}
			v.awaitNotice(c.within, status.RouteFault, ownAS, 4, 3)

			backup.packets = 0
			if v.run(2 * time.Minute); len(v.report.Routes) != 1 {
				t.Errorf("%+v", v.report.Routes)
			}
		})
	}
}

func TestALegWithoutAPathIsListedAsUnverified(t *testing.T) {
	v, main, backup := multihomed(t, defaultSettings())
	backup.packets = 500
	v.wantQuiet("other_neighbour")
	v.wantUnverified(&v.report.Routes[1], "192.0.2.2 on up1")
	divert(main)
	v.awaitNotice(15*time.Second, status.RouteFault, 1, 2)
}

func TestALegsLateRerouteBlamesNobody(t *testing.T) {
	v, main, backup := multihomed(t, defaultSettings())
	v.advertise(destination, 1, backup.ases...)
	backup.packets = main.packets
	v.wantQuiet("")
	backup.ases = []uint32{4, 5, 3}
	v.run(4 * time.Second)
	v.advertise(destination, 1, backup.ases...)
	if v.wantQuiet(""); len(v.report.Routes) != 2 || !slices.Equal(v.report.Routes[1].ASPath, backup.ases) || v.report.Routes[1].State != status.OK {
		t.Errorf("%+v", v.report.Routes)
	}
}

func TestAStaticRouteHoldsOnlyForItsFirstNeighbour(t *testing.T) {
	v, main, backup := multihomed(t, staticSettings())
	if len(v.report.Ties) != 1 {
		t.Fatalf("%v", v.report.Ties)
	}
	v.install(destination, 1)
	main.packets, backup.packets = 0, main.packets
	v.wantQuiet("")
	v.wantUnverified(v.route(), "the static route is for 192.0.2.1 on up0")
	v.install(destination, 0)
	main.packets, backup.packets = backup.packets, 0
	v.await(15*time.Second, status.OK)
	insert(main)
	v.awaitNotice(15*time.Second, status.RouteFault, 1, 2)
}

func TestAStaticRouteIsNotTiedToANeighbourWhoseRepliesDenyIt(t *testing.T) {
	p := clean(4, 3)
	v := start(t, staticSettings(), []uint32{1, 2, 3}, p)
	if v.run(time.Minute); len(v.report.Ties) > 0 || v.report.Provers[3].Invalid == 0 {
		t.Errorf("%v, %+v", v.report.Ties, v.report.Provers)
	}
}

func TestWhatOurFirewallDropsIsOurs(t *testing.T) {
	v, main, dropped := multihomed(t, defaultSettings())
	dropped.packets, dropped.firewalled = main.packets, true
	if v.wantQuiet("not_seen_leaving"); v.route().State != status.OK || v.route().Coverage > 0.7 {
		t.Errorf("%+v", v.route())
	}
	main.firewalled = true
	v.run(15 * time.Second)
	v.wantUnverified(v.route(), "not_seen_leaving")
	main.firewalled = false
	divert(main)
	v.awaitNotice(20*time.Second, status.RouteFault, 1, 2)
}

func TestWhatOurQueueDropsIsOursAndHidesNoDetour(t *testing.T) {
	for name, c := range map[string]struct {
		drops engine.Drops
		ours  float64 // the share of the route's packets
		sees  bool
	}{
		"a full queue":            {engine.Drops{Share: 0.08, ClassShare: 0.08, PerSecond: 800}, 0.08, true},
		"a class for this route":  {engine.Drops{Share: 0.01, ClassShare: 0.4, PerSecond: 4000}, 0.4, false},
		"a class for other hosts": {engine.Drops{Share: 0.001, ClassShare: 0.4, PerSecond: 100}, 0, true},
	} {
		t.Run(name, func(t *testing.T) {
			v, main, _ := multihomed(t, defaultSettings())
			main.congestion = c.ours
			drop := func(d time.Duration) {
				v.runUntil(d, func() bool {
					if v.now-v.links.At >= time.Second {
						v.links = &engine.Links{At: v.now, Dropping: map[string]engine.Drops{"up0": c.drops}}
					}
					return len(v.notices) > 0
				})
			}
			until := v.now + 4*time.Minute
			if drop(until - v.now); c.ours > 0 { // anybody who can fill the uplink could hide behind it
				if a := v.awaitNotice(0, status.RouteDegraded); !strings.Contains(a.Reason, "own_queue") {
					t.Errorf("the warning is %q", a.Reason)
				}
			}
			if drop(until - v.now); v.faults > 0 || (v.report.Voided["own_queue"] > 2000) != (c.ours > 0) {
				t.Fatalf("%d faults; voided %v", v.faults, v.report.Voided)
			}
			if c.ours > 0 {
				v.wantUnverified(v.route(), "our own queue on up0")
			}
			if divert(main); c.sees {
				drop(17 * time.Second) // it takes 14 to 17 s, by chance, as up to half of the misses are forgiven
				v.awaitNotice(0, status.RouteFault, 1, 2)
			}
		})
	}
}

func TestAReturnAddressThatCannotBeReachedIsOurBlindness(t *testing.T) {
	for name, down := range map[string]bool{"no carrier": true, "the uplink is dead beyond its link": false} {
		t.Run(name, func(t *testing.T) {
			v, main, backup := multihomed(t, defaultSettings())
			v.links = &engine.Links{At: v.now, ReturnUplink: "up0"}
			v.advertise(destination, 1, backup.ases...)
			v.install(destination, 1)
			main.packets, backup.packets = 0, main.packets
			v.wantQuiet("")
			for range 3 {
				v.withdraw(destination, 0)
				v.deaf, v.links = true, &engine.Links{At: v.now, ReturnUplink: "up0", ReturnDown: down}
				v.run(20 * time.Second)
				v.wantUnverified(v.route(), "return_address")
				v.advertise(destination, 0, main.ases...)
				v.deaf, v.links = false, &engine.Links{At: v.now, ReturnUplink: "up0"}
				v.run(5 * time.Second)
			}
			v.awaitNotice(0, status.RouteDegraded) // for a minute of blindness in all
			if a := v.awaitNotice(2*time.Minute, status.RouteDegraded); a.Status != status.Resolved {
				t.Errorf("%+v", a)
			}
			v.wantQuiet("return_path")

			// An uplink that replies have long done without is no excuse for the same silence.
			v.withdraw(destination, 0)
			v.wantQuiet("")
			divert(backup)
			v.awaitNotice(15*time.Second, status.RouteFault, ownAS, 4, 3)
		})
	}
}

func TestAFullLinkIsPacketLossAndHidesNoDetour(t *testing.T) {
	for seed := range uint64(10) {
		p := clean(1, 2, 3)
		p.flows = []uint64{1, 4, 32, 1000, 0}[seed%5]
		v := scenario{newVerifier(rand.New(rand.NewPCG(seed, 0)), defaultSettings(), p.ases, p), t}
		v.await(15*time.Second, status.OK)
		p.congestion, p.congested = 0.05, 1
		v.run(5 * time.Minute)
		if r := v.route(); len(v.notices) != 1 || v.notices[0].Kind != status.PacketLoss || v.notices[0].Severity != "warning" ||
			!slices.Equal(r.Suspects, []uint32{1, 2}) || r.Affected.Estimate < 0.04 || r.Affected.Estimate > 0.06 {
			t.Fatalf("seed %d: %+v; notices %+v", seed, r, v.notices)
		}
		v.notices, p.adversaries = nil, []adversary{{place: 1, move: []Move{Drop, Insert}[seed%2], share: 1}}
		v.awaitNotice(15*time.Second, status.RouteFault, 2, 3)
		p.adversaries = nil
		if a := v.awaitNotice(6*time.Minute, status.RouteFault, 2, 3); a.Status != status.Resolved || v.route().Fault != status.LosesPackets {
			t.Fatalf("seed %d: %+v", seed, a)
		}
	}
}

func TestAnEventDuringCongestionPagesNobody(t *testing.T) {
	for seed := range uint64(6) {
		p := clean(1, 2, 3)
		p.flows = 32
		v := scenario{newVerifier(rand.New(rand.NewPCG(seed, 0)), defaultSettings(), p.ases, p), t}
		v.await(15*time.Second, status.OK)
		p.congestion, p.congested = 0.05, 1
		v.run(25 * time.Second)
		divert(p)
		v.run(2 * time.Second)
		p.adversaries = nil
		v.run(time.Minute)
		v.provers[3].down = true
		v.run(40 * time.Second)
		v.provers[3].down = false
		if v.run(time.Minute); slices.ContainsFunc(v.notices, func(a status.Alert) bool { return a.Severity == "critical" }) {
			t.Fatalf("seed %d: %+v", seed, v.notices)
		}
	}
}

func TestAMomentsRerouteDoesNotStickWithASamplingProver(t *testing.T) {
	v, p := healthy(t)
	v.provers[2].terms.Sampling = 0.5
	v.wantQuiet("")
	insert(p)
	v.run(2 * time.Second)
	p.adversaries = nil
	v.wantQuiet("")
	v.await(0, status.OK)
}

func TestAShareOfTheFlowsIsARouteFaultAtOnce(t *testing.T) {
	for seed := range uint64(12) {
		p := clean(1, 2, 3)
		p.flows = []uint64{4, 32, 100}[seed%3]
		v := scenario{newVerifier(rand.New(rand.NewPCG(seed, 0)), defaultSettings(), p.ases, p), t}
		v.await(15*time.Second, status.OK)
		p.adversaries = []adversary{{place: 0, move: Drop, share: []float64{0.5, 0.25}[seed%2]}}
		v.awaitNotice(90*time.Second, status.RouteFault, 1, 2)
	}
}

func TestAProtectedLinkPagesNobody(t *testing.T) {
	v, p, _ := multihomed(t, defaultSettings())
	for _, fault := range []func(*path){divert, insert, divert, insert} {
		fault(p)
		v.run(2 * time.Second)
		p.adversaries = nil
		v.wantQuiet("")
	}
}

func TestABlackHoledHostIsNamedAndCanBeExempted(t *testing.T) {
	o := watching()
	v, main, hole := multihomed(t, settings(o, 30))
	*hole = *main
	hole.to, hole.packets = netip.MustParseAddr("198.19.0.66"), main.packets/2
	v.stamper.assigned[hole.to] = v.stamper.assigned[main.to]
	divert(hole)
	if a := v.awaitNotice(time.Minute, status.RouteFault, 1, 2); !strings.Contains(a.Summary, "the host 198.19.0.66") || !strings.Contains(a.Advice, "exempt") {
		t.Errorf("%+v", a)
	}
	o.Exempt = []config.Prefix{{Prefix: netip.PrefixFrom(hole.to, 32)}}
	v.engine.Configure(settings(o, 30), v.issuers)
	v.await(10*time.Second, status.OK)
	v.awaitNotice(2*time.Minute, status.RouteFault, 1, 2)
	divert(main)
	v.awaitNotice(15*time.Second, status.RouteFault, 1, 2)
}

func TestAProverThatComesBackRecoversWithoutBlame(t *testing.T) {
	for name, c := range map[string]struct {
		stop func(scenario, *prover)
		kind status.AlertKind
	}{
		"alone": {func(_ scenario, p *prover) { p.down = true }, status.ProverFault},
		"and then its portal": {func(v scenario, p *prover) {
			p.down = true
			v.run(8 * time.Second)
			p.unreachable = true
		}, status.ProverFault},
		"after its portal's farewell": {func(v scenario, p *prover) {
			p.stopping = true
			v.runUntil(time.Minute, func() bool { return v.issuers[2].TakeNews().Stopping })
			p.down, p.unreachable = true, true
		}, status.ProverFault},
		"with its portal, unannounced": {func(_ scenario, p *prover) { p.down, p.unreachable = true, true }, status.ProverUnreachable},
	} {
		for _, outlasted := range []bool{false, true} {
			t.Run(name, func(t *testing.T) {
				v, main, _ := multihomed(t, defaultSettings())
				p := v.provers[3]
				c.stop(v, p)
				v.awaitNotice(15*time.Second, c.kind)
				if v.run(time.Minute); outlasted {
					main.adversaries = []adversary{{place: 1, move: Drop, share: 1}}
				}
				if p.down, p.unreachable, p.stopping = false, false, false; outlasted {
					v.awaitNotice(30*time.Second, status.RouteFault, 2, 3)
				} else if a := v.awaitNotice(2*time.Minute, c.kind); a.Status != status.Resolved || v.report.Voided["prover_down"] < 600 {
					t.Errorf("%+v; voided %v", a, v.report.Voided)
				}
			})
		}
	}
}

func TestADeadSiteWhosePortalComesBackFirstIsNotBlamed(t *testing.T) {
	v, _, _ := multihomed(t, defaultSettings())
	p := v.provers[3]
	p.down, p.unreachable = true, true
	v.awaitNotice(15*time.Second, status.ProverUnreachable)
	v.run(40 * time.Second)
	v.withdraw(destination, 0) // as a dead site's prefix may well be, for a while
	v.run(5 * time.Second)
	v.announce(destination, 1, 2, 3)
	if v.runUntil(time.Minute, func() bool { return len(v.route().Suspects) > 0 }) {
		t.Fatalf("%+v", v.route())
	}
	p.unreachable = false
	v.run(2 * time.Second)
	p.down = false
	if v.runUntil(time.Minute, func() bool { return len(v.route().Suspects) > 0 }) || v.route().State != status.OK {
		t.Errorf("%+v", v.route())
	}
}

func TestAPortalThatIsGoneHidesNoLaterDetour(t *testing.T) {
	for name, farewell := range map[string]bool{"stopped": true, "killed": false} {
		t.Run(name, func(t *testing.T) {
			v, main, _ := multihomed(t, defaultSettings())
			v.provers[3].stopping = farewell
			v.run(grants.PollCalm)
			v.provers[3].unreachable = true
			v.run(30 * time.Second)
			main.adversaries = []adversary{{place: 1, move: Drop, share: 1}}
			if farewell { // its operator may just as well have stopped the prover too
				v.awaitNotice(15*time.Second, status.ProverUnreachable)
				v.provers[3].unreachable, v.provers[3].stopping = false, false
				v.run(5 * time.Second)
			}
			v.awaitNotice(15*time.Second, status.RouteFault, 2, 3)
		})
	}
}

func TestASiteThatStopsSoonAfterItsPortalHasReturnedIsNotBlamed(t *testing.T) {
	for away := 15 * time.Second; away < 25*time.Second; away += time.Second {
		t.Run(away.String(), func(t *testing.T) {
			v, _, _ := multihomed(t, defaultSettings())
			p := v.provers[3]
			p.unreachable = true
			v.run(away)
			p.unreachable = false
			v.run(3 * time.Second)
			p.down, p.unreachable = true, true
			v.awaitNotice(15*time.Second, status.ProverUnreachable)
		})
	}
}

func TestAPortalsFarewellExcusesNoEarlierDetour(t *testing.T) {
	v, main, _ := multihomed(t, defaultSettings())
	main.adversaries = []adversary{{place: 1, move: Drop, share: 1}}
	v.run(time.Minute)
	v.provers[3].stopping = true
	v.run(2 * time.Second)
	v.provers[3].unreachable = true
	if v.run(time.Minute); !slices.Equal(v.route().Suspects, []uint32{2, 3}) {
		t.Errorf("%+v", v.route())
	}
}

func TestANeighbourThatMovesToAnotherLinkKeepsItsStaticRoute(t *testing.T) {
	routes := []engine.StaticRoute{{Prefix: destination, Path: []uint32{1, 2, 3}, Via: routing.Neighbour{Addr: neighbours[0].Addr}, Rate: probeRate}}
	v, _, _ := multihomed(t, engine.NewSettings(watching(), 30, routes, new(bart.Table[engine.Carriage])))
	before := neighbours[0]
	before.Link = "the port, before it joined a bridge"
	v.table.Apply(routing.Batch{Neighbours: []routing.NeighbourEntry{before}})
	v.wantQuiet("")
	v.await(0, status.OK)
}

func TestAProverBehindTheBorderVouchesForNobody(t *testing.T) {
	p := clean(1, 2)
	v := start(t, defaultSettings(), []uint32{2}, p)
	v.provers[2].behindBorder = true
	if r := v.await(15*time.Second, status.OK); r.Provers[0].Predecessor != 0 || !strings.Contains(r.Reason, "none can vouch for AS1; none can vouch for the link from AS1 to AS2") {
		t.Errorf("%+v", r)
	}
}

func TestASecondSiteInOurOwnAS(t *testing.T) {
	p := clean(1, 2, ownAS)
	v := start(t, defaultSettings(), []uint32{1, ownAS}, p)
	v.await(15*time.Second, status.OK)
	divert(p)
	v.awaitNotice(15*time.Second, status.RouteFault, 1, 2, ownAS)
}
