package sim

import (
	"fmt"
	"math"
	"math/rand/v2"
	"slices"
	"testing"
	"time"

	"github.com/routeproof/routeproof/internal/ops/status"
	"github.com/routeproof/routeproof/internal/probe/engine"
	"github.com/routeproof/routeproof/internal/probe/grants"
	"github.com/routeproof/routeproof/internal/trust/portal"
)

// These tests play a transit that hides traffic, or frames a neighbour.

// verified is a route through AS1, AS2 and AS3 that has carried some traffic for half a minute.
func verified(t *testing.T, m model, provers ...uint32) (scenario, *path) {
	p := m.on(clean(1, 2, 3))
	v := start(t, defaultSettings(), provers, p)
	v.run(30 * time.Second)
	v.await(time.Minute, status.OK)
	return v, p
}

// wantBlame wants no notice so far to have suspects without the culprit among them.
func (v scenario) wantBlame(culprit uint32) {
	v.t.Helper()
	for _, a := range v.notices {
		if len(a.Suspects) > 0 && !slices.Contains(a.Suspects, culprit) {
			v.t.Fatalf("%s blames %v: %s", a.Kind, a.Suspects, a.Reason)
		}
	}
}

// wantNoticed wants some notice within two minutes, and none that frames AS1's neighbours.
func (v scenario) wantNoticed(p *path) {
	v.t.Helper()
	if !v.runUntil(2*time.Minute, func() bool { return len(v.notices) > 0 }) {
		v.t.Fatalf("%.0f%% of the bytes were diverted unnoticed: %s: %s", 100*p.divertedShare(), v.route().State, v.route().Reason)
	}
	v.wantBlame(1)
}

func TestEveryWayToHideAThirdOfTheBytesIsNoticed(t *testing.T) {
	all := []strategy{
		{choice: byFlow, period: 15 * time.Second, inSpells: 1},
		{choice: byFlow, period: 3 * time.Second, inSpells: 1},
		{choice: bySlice, period: 15 * time.Second},
		{choice: bySize, period: time.Minute},
	}
	for _, e := range excuses[1:] {
		all = append(all, strategy{choice: byFlow, period: 25 * time.Second, inSpells: 1, excuse: e})
	}
	for _, s := range all {
		t.Run(s.describe(1.0/3), func(t *testing.T) {
			v, p := verified(t, labFlows, 3)
			if s.play(v.verifier, p, 1.0/3, 2*time.Minute) {
				t.Fatalf("%.0f%% of the bytes were diverted unnoticed: %s: %s", 100*p.divertedShare(), v.route().State, v.route().Reason)
			}
			v.wantBlame(1)
		})
	}
}

func TestAnExcuseWithoutEndIsNoticed(t *testing.T) {
	for _, e := range excuses[1:] {
		t.Run(string(e), func(t *testing.T) {
			v, p := verified(t, labFlows, 3)
			if (strategy{choice: byFlow, period: 8 * time.Second, inSpells: 1, excuse: e}).play(v.verifier, p, 1, v.alerting.BlindAfter.Duration+time.Minute) {
				t.Fatalf("everything was diverted unnoticed: %s: %s", v.route().State, v.route().Reason)
			}
		})
	}
}

func TestAFloodAloneBlamesNobody(t *testing.T) {
	v, _ := verified(t, labFlows, 2, 3)
	v.flood = flood{junk: 1000, loss: 0.6}
	v.run(time.Minute)
	if v.wantBlame(0); v.route().State != status.Unverified {
		t.Errorf("%s: %s", v.route().State, v.route().Reason)
	}
}

func TestAFewDroppedDatagramsCoverNoDiversion(t *testing.T) {
	v, p := verified(t, labFlows, 3)
	divert(p)
	v.runUntil(2*time.Minute, func() bool {
		if v.now%(25*time.Second) == 0 {
			v.overflow += 8
		}
		return len(v.notices) > 0
	})
	v.awaitNotice(0, status.RouteFault, ownAS, 1, 2, 3)
}

func TestSpellsAreNoticedAtAHundredProbesASecond(t *testing.T) {
	o, p := engine.Defaults(), evenFlows.on(clean(1, 2))
	o.ProbeRate = 100
	v := start(t, settings(o, engine.FeedBudget), []uint32{2}, p)
	v.await(15*time.Second, status.OK)
	if (strategy{choice: byFlow, period: 5500 * time.Millisecond, inSpells: 1}).play(v.verifier, p, 0.81, 2*time.Minute) {
		t.Errorf("%.0f%% of the bytes were diverted unnoticed", 100*p.divertedShare())
	}
}

func TestRepackedTagsAreAFault(t *testing.T) {
	v, p := verified(t, labFlows, 1, 2, 3)
	p.adversaries = []adversary{{move: Repack, share: 0.6}}
	if a := v.awaitNotice(30*time.Second, status.RouteFault, 1, 2); a.Fault != status.WrongPacket {
		t.Errorf("%+v", a)
	}
}

func TestSamplingExcusesNoHeavyFlow(t *testing.T) {
	p := clean(1, 2)
	p.traffic = newTraffic(104, 0, func(i int) ([]uint16, float64) {
		if i < 4 {
			return largePackets, 100
		}
		return imix, 1
	})
	v := start(t, defaultSettings(), []uint32{2}, p)
	v.provers[2].terms.Sampling = 0.99
	p.adversaries = []adversary{{move: Drop, picks: func(k *packet) bool { return k.weight > 0.1 }}}
	if v.wantNoticed(p); p.divertedShare() < 0.9 {
		t.Errorf("only %v of the bytes were diverted", p.divertedShare())
	}
}

func TestOneFlowOfLargePacketsAmongTenOfSmallIsAFault(t *testing.T) {
	for _, history := range []time.Duration{0, time.Minute} {
		t.Run(fmt.Sprint("after ", history), func(t *testing.T) {
			p := oneLarge.on(clean(1, 2))
			v := start(t, defaultSettings(), p.ases, p)
			v.run(history)
			p.adversaries = []adversary{{move: Drop, picks: func(k *packet) bool { return k.size > 1000 }}}
			v.run(2 * time.Minute)
			// A warning may come first.
			v.notices = slices.DeleteFunc(v.notices, func(a status.Alert) bool { return a.Kind == status.RouteDegraded })
			if v.awaitNotice(0, status.RouteFault, 1, 2); math.Abs(p.divertedShare()-0.7) > 0.1 {
				t.Errorf("%v of the bytes were diverted", p.divertedShare())
			}
		})
	}
}

func TestADoomedPacketClearsNobody(t *testing.T) {
	for name, a := range map[string]adversary{
		"it expires before the last prover":    {move: Expire, target: 2},
		"it expires beyond the last prover":    {move: Expire, target: 4},
		"it is doomed only at a later prover":  {move: Expire, target: 9},
		"it is doomed only at the last prover": {move: Expire, target: 10},
		"its header is damaged":                {move: Damage},
	} {
		for _, a.share = range []float64{1, 0.15} {
			adversaries := []adversary{a}
			t.Run(fmt.Sprint(name, ", for ", a.share), func(t *testing.T) {
				p := labFlows.on(clean(1, 2, 3, 4, 5))
				v := start(t, defaultSettings(), p.ases[:4], p)
				v.await(15*time.Second, status.OK)
				p.adversaries = adversaries
				v.wantNoticed(p)
				v.run(20 * time.Second)
				if v.wantBlame(1); v.route().Fault != status.Doomed {
					t.Errorf("%s: %s", v.route().Fault, v.route().Reason)
				}
			})
		}
	}
}

func TestAnEchoFramesNobodyWhenRepliesAreLost(t *testing.T) {
	v, p := verified(t, labFlows, 2)
	p.loss, p.lateness = defaults.Loss, defaults.Lateness
	p.adversaries = []adversary{{place: 3, move: Echo, share: 1, target: 1}}
	v.run(10 * time.Minute)
	v.wantQuiet("")
}

func TestOneInvalidReplyPagesNobody(t *testing.T) {
	v, p := verified(t, labFlows, 1, 2, 3)
	p.adversaries = []adversary{{place: 1, move: Insert, picks: func(k *packet) bool { return k.at%(6*time.Second) < 10*time.Millisecond }}}
	v.runUntil(10*time.Minute, func() bool { return v.report.Provers[3].Invalid > 0 })
	if p.adversaries = nil; v.report.Provers[3].Invalid != 1 {
		t.Fatalf("%+v", v.report.Provers[3])
	}
	v.wantQuiet("")
}

func TestABlockedPortalHidesNoBypass(t *testing.T) {
	for name, before := range map[string]time.Duration{"at once": 0, "beforehand": 30 * time.Second} {
		t.Run(name, func(t *testing.T) {
			v, p := verified(t, labFlows, 1, 2, 3)
			v.provers[2].unreachable = true
			v.run(before)
			p.adversaries = []adversary{{move: Bypass, rejoin: 2, share: 1}}
			v.wantNoticed(p)
			if a := v.notices[0]; a.Kind != status.RouteFault {
				t.Errorf("%s: %s", a.Kind, a.Reason)
			}
		})
	}
}

func TestAChangeOfSamplingKeepsAConfirmedFault(t *testing.T) {
	v, p := verified(t, labFlows, 1, 2)
	divert(p)
	v.awaitNotice(15*time.Second, status.RouteFault, 1, 2)
	v.provers[2].terms.Sampling = 0.5
	if v.runUntil(90*time.Second, func() bool { return v.route().State != status.Faulty || len(v.notices) > 0 }) {
		t.Errorf("%s: %s; notices %+v", v.route().State, v.route().Reason, v.notices)
	}
}

func TestOnePortalCannotSlowOrStopAnothersAlert(t *testing.T) {
	// A prover that gives no evidence cannot be cleared, and the first report may wait one more hold time for that.
	const usual = 15 * time.Second
	for name, c := range map[string]struct {
		meddle func(*prover, time.Duration)
		within time.Duration
	}{
		"by its reply delay": {func(p *prover, _ time.Duration) { p.terms.ReplyDelayMS = portal.MaxReplyDelay.Milliseconds() }, usual},
		"by its outages": {func(p *prover, now time.Duration) {
			p.report(grants.Outage{From: now - time.Second, To: now, Cause: portal.Overload})
		}, usual + defaults.Hold.Duration},
		"by changing its terms": {func(p *prover, now time.Duration) {
			p.terms.Sampling = []float64{1, 0.9}[now/(3*time.Second)%2]
		}, usual + defaults.Hold.Duration},
	} {
		t.Run(name, func(t *testing.T) {
			v, p := verified(t, labFlows, 1, 2)
			run := func(d time.Duration) {
				v.runUntil(d, func() bool {
					if v.now%time.Second == 0 {
						c.meddle(v.provers[1], v.now)
					}
					return false
				})
			}
			run(30 * time.Second)
			divert(p)
			run(c.within)
			if v.wantBlame(1); !slices.ContainsFunc(v.notices, func(a status.Alert) bool { return a.Kind == status.RouteFault }) {
				t.Errorf("%s: %s", v.route().State, v.route().Reason)
			}
		})
	}
}

func TestWithdrawingOnePrefixDoesNotClearItsSegment(t *testing.T) {
	o, flapping := engine.Defaults(), beside(1, 1, 2)
	o.Busiest, flapping.packets = 0, 1000
	p := clean(1, 2)
	v := start(t, settings(o, engine.FeedBudget), p.ases, p, flapping)
	v.await(15*time.Second, status.OK)
	divert(p)
	divert(flapping)
	v.runUntil(2*time.Minute, func() bool {
		from := v.now.Truncate(9 * time.Second)
		flapPrefix.provoke(v.verifier, flapping, spell{from: from, to: from})
		return len(v.notices) > 0
	})
	v.wantBlame(1)
	if len(v.notices) == 0 {
		t.Errorf("%s: %s", v.route().State, v.route().Reason)
	}
}

func TestAForgedMTUHidesNoLargePackets(t *testing.T) {
	p := labFlows.on(clean(1, 2))
	v := start(t, withOptions(), p.ases, p)
	v.await(30*time.Second, status.OK)
	p.adversaries = []adversary{{move: Drop, picks: func(k *packet) bool { return k.size > 500 }}}
	v.stamper.routes[1].learnedMTU = 500
	v.wantNoticed(p)
}

func TestTheCountOfDivertedBytesIsNotOneOfPackets(t *testing.T) {
	random, p := rand.New(rand.NewPCG(1, 2)), labFlows.on(clean(1, 2))
	p.adversaries = []adversary{{move: Drop, picks: func(k *packet) bool { return k.size == 1500 }}}
	for range 10_000 {
		p.weigh(random, boot)
	}
	if want := 1500.0 / (7*64 + 4*576 + 1500); math.Abs(p.divertedShare()-want) > 0.02 {
		t.Errorf("got %v, want %v", p.divertedShare(), want)
	}
}

func TestFlappingOntoAnHonestBackupHidesNoDiversion(t *testing.T) {
	v, main, backup := multihomed(t, defaultSettings())
	v.advertise(destination, 1, backup.ases...)
	divert(main)
	for end := v.now + 2*time.Minute; v.now < end && len(v.notices) == 0; {
		for _, spell := range []struct {
			uplink byte
			length time.Duration
		}{{1, 2 * time.Second}, {0, 6 * time.Second}} {
			v.install(destination, spell.uplink)
			main.packets, backup.packets = backup.packets, main.packets
			v.run(spell.length)
		}
	}
	if v.wantBlame(1); len(v.notices) == 0 {
		t.Errorf("%s: %s", v.route().State, v.route().Reason)
	}
}
