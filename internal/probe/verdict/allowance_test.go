package verdict

import (
	"math/rand/v2"
	"strings"
	"testing"
	"time"

	"github.com/routeproof/routeproof/internal/ops/status"
	"github.com/routeproof/routeproof/internal/probe/ledger"
)

// usual is a path with the tests of a verifier that has a feed, and with a history.
func usual(seed uint64, flows uint64, history time.Duration) *path {
	n := newPath(seed, e, r, p)
	n.flows = flows
	for _, h := range n.Hops {
		h.Retune(NewTest(0.9, Alpha(1, 2000)), nil, nil, Timing{Hold: timing.Hold, Idle: timing.Idle, OwnHistory: true})
	}
	n.run(history, n.rates(1, 1, 1))
	return n
}

// until gives each hop a probe at a time, and returns the first verdict that is wanted, or the last.
func (n *path) until(limit time.Duration, wanted func(status.Route) bool, give func(*Hop, Probe)) (v status.Route) {
	for end := n.now + limit; n.now < end; n.now += interval {
		for _, h := range n.Hops {
			give(h, n.probe(n.random.Uint64N(n.flows), ledger.Valid))
		}
		if v = n.Judge(n.now, true); wanted(v) {
			break
		}
	}
	return v
}

func pages(v status.Route) bool { return v.State.Alerting() }
func warns(v status.Route) bool { return v.Warning != "" || pages(v) }

// beyondE loses the picked probes of the provers after e.
func beyondE(picked func(*Probe) bool) func(*Hop, Probe) {
	return func(h *Hop, p Probe) {
		if picked(&p) && h.ASN != e {
			p.Outcome = ledger.Missing
		}
		h.Add(p)
	}
}

func TestFlowsThatGoDarkAreFoundWithinTheTolerance(t *testing.T) {
	for seed := range uint64(5) {
		for share, within := range map[float64]time.Duration{0.15: 55 * time.Second, 0.05: 3 * time.Minute} {
			n := usual(seed, 200, 10*time.Second)
			v := n.until(within, pages, beyondE(func(p *Probe) bool { return float64(p.Flow) < share*200 }))
			want(t, v, status.Faulty, status.Loss, e, r)
			want(t, n.run(2*time.Minute, n.rates(1, 1, 1)), status.OK, "")
		}
	}
}

func TestTheToleranceHoldsForBytes(t *testing.T) {
	n := usual(1, 1<<40, 10*time.Second)
	v := n.until(2*time.Minute, pages, beyondE(func(p *Probe) bool {
		if p.Length = 52; p.Flow%11 == 0 {
			p.Length = 1500
		}
		return p.Length == 1500
	}))
	if want(t, v, status.Faulty, status.Loss, e, r); v.Confined != "packets longer than 52 bytes" {
		t.Errorf("confined to %q", v.Confined)
	}
}

func TestAHopIsHeldToItsOwnHistoryAsAWarning(t *testing.T) {
	n := usual(1, 1<<40, 10*time.Minute)
	light := beyondE(func(*Probe) bool { return n.random.Float64() < 0.05 })
	v := n.until(3*time.Minute, warns, light)
	if want(t, v, status.OK, ""); !strings.HasPrefix(v.Warning, "AS64498 ") && !strings.HasPrefix(v.Warning, "AS64499 ") {
		t.Fatalf("the warning is %q", v.Warning)
	}
	if v = n.run(2*time.Minute, n.rates(1, 1, 1)); v.Warning != "" {
		t.Errorf("after the loss has ended: %s", v.Warning)
	}

	n = usual(1, 1<<40, 0)
	if v = n.until(20*time.Minute, warns, light); warns(v) {
		t.Errorf("on a path that was always so: %s %s", v.Reason, v.Warning)
	}
}

func TestAShortOutageIsNoCauseForAWarning(t *testing.T) {
	n := usual(1, 200, 10*time.Minute)
	for range 3 {
		n.run(3*time.Second, n.rates(1, 0, 0))
		if v := n.until(time.Minute, warns, beyondE(func(*Probe) bool { return false })); warns(v) {
			t.Fatal(v.Reason, v.Warning)
		}
	}
}

func TestVoidingHasAnAllowance(t *testing.T) {
	voiding := func(n *path, of, every time.Duration) func(*Hop, Probe) {
		return func(h *Hop, p Probe) {
			if n.now%every >= of {
				h.Add(p)
				return
			}
			p.Outcome = ledger.Missing
			h.Void(p, "prover_overload")
		}
	}
	blind := func(v status.Route) bool { return v.State == status.Unverified }
	n := usual(1, 200, time.Minute)
	if v := n.until(10*time.Minute, blind, voiding(n, 4*time.Second, time.Minute)); blind(v) {
		t.Errorf("with 7%% voided: %s", v.Reason)
	}
	n = usual(1, 200, time.Minute)
	if v := n.until(time.Minute, blind, voiding(n, 4*time.Second, 10*time.Second)); !blind(v) {
		t.Errorf("with 40%% voided: %s", v.State)
	}
	if v := n.until(2*time.Minute, warns, voiding(n, 4*time.Second, 10*time.Second)); !strings.Contains(v.Warning, "prover_overload") || pages(v) {
		t.Errorf("later: %s, with the warning %q", v.State, v.Warning)
	}
}

func TestAnEchoBlamesNobody(t *testing.T) {
	for _, echo := range []ledger.Outcome{ledger.WrongPredecessor, ledger.WrongSource | ledger.WrongDestination} {
		n := usual(1, 200, 0)
		echoed := func(loss float64) func(*Hop, Probe) {
			return func(h *Hop, p Probe) {
				if h.ASN != e && n.random.Float64() < loss {
					p.Outcome = echo
				} else if h.ASN != e {
					p.Outranked = echo
				}
				h.Add(p)
			}
		}
		n.until(time.Second, pages, echoed(0))
		want(t, n.until(10*time.Minute, pages, echoed(0.05)), status.OK, "")
		// Nor does it hide a diversion.
		want(t, n.until(15*time.Second, pages, echoed(1)), status.Faulty, status.Loss, e, r)
	}
}

func TestSamplingExcusesNoFlowForEver(t *testing.T) {
	n := usual(1, 100, 0)
	for _, h := range n.Hops {
		h.SetSampling(NewTest(0.9*0.99, 1e-11))
	}
	v := n.until(time.Minute, warns, beyondE(func(p *Probe) bool {
		if n.random.Float64() < 0.9 {
			p.Flow = 0
		}
		return p.Flow == 0
	}))
	if want(t, v, status.Unverified, ""); !strings.Contains(v.Warning, Unsampled) {
		t.Errorf("the warning is %q", v.Warning)
	}
}

func TestAChangeOfSamplingKeepsAConfirmedFault(t *testing.T) {
	n := usual(1, 1<<40, time.Minute)
	n.run(15*time.Second, n.rates(1, 0, 0))
	for _, test := range []*Test{NewTest(0.45, 1e-11), nil, NewTest(0.8, 1e-11)} {
		for _, h := range n.Hops {
			h.SetSampling(test)
		}
		want(t, n.run(time.Second, n.rates(1, 0, 0)), status.Faulty, status.Loss, e, r)
	}
}

// With a limit low enough to count rejections, each sequential test stays within its share.
func TestSequentialTestsKeepTheirLevel(t *testing.T) {
	const probes = 400_000
	random, test := rand.New(rand.NewPCG(1, 0)), NewTest(0.9, 0.01)
	var (
		bets, darks int
		sum         trend
		dark        darkness
		weigher     scale
	)
	for i := range uint64(probes) {
		p := Probe{Sent: time.Duration(i) * interval, Flow: random.Uint64N(20), Length: []uint16{40, 576, 1500}[random.IntN(3)], Outcome: ledger.Valid}
		if sum.add(entry{weight: weigher.weigh(p, timing.Hold), missing: random.Float64() < 0.1, calm: true}, 0.1, test.limit); sum.rejects {
			bets, sum = bets+1, trend{}
		}
		// Darkness must stand any loss that spares no flow, up to the worst that is called congestion.
		if random.Float64() < []float64{0.1, 0.6}[i/200%2] {
			p.Outcome = ledger.Missing
		}
		if dark.add(p, i, test, 0); dark.worst().rejects {
			darks, dark = darks+1, darkness{}
		}
	}
	if each := probes / test.limit; bets == 0 || float64(bets) > float64(len(sum.wealth))*each || float64(darks) > 2*darkDepth*each {
		t.Errorf("%d rejections by bets and %d by darkness, where each test is allowed %.0f", bets, darks, each)
	}
}

func TestAWrongPredecessorIsNamedIfTheProverSays(t *testing.T) {
	v := usual(1, 200, time.Minute).until(15*time.Second, pages, func(h *Hop, p Probe) {
		if h.ASN == r {
			p.Outcome, p.Neighbor = ledger.WrongPredecessor, 64510
		}
		h.Add(p)
	})
	if want(t, v, status.Faulty, status.WrongPredecessor, e, r); v.ArrivesFrom != 64510 || !strings.Contains(v.Reason, "from AS64510") {
		t.Errorf("from AS%d: %s", v.ArrivesFrom, v.Reason)
	}
}
