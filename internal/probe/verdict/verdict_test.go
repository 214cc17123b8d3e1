package verdict

import (
	"cmp"
	"math"
	"math/rand/v2"
	"net/netip"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/routeproof/routeproof/internal/ops/status"
	"github.com/routeproof/routeproof/internal/probe/ledger"
)

const (
	v, e, r, p = 64496, 64497, 64498, 64499
	interval   = 100 * time.Millisecond
)

var (
	timing      = Timing{Hold: 5 * time.Second, Idle: 30 * time.Second}
	defaultTest = NewTest(0.9, 1e-9)
)

// A path feeds a route with ten probes a second for each prover.
type path struct {
	Route
	random *rand.Rand
	now    time.Duration
	flows  uint64
	seen   []status.Route // each change of state, fault or suspects
}

func newPath(seed uint64, provers ...uint32) *path {
	all := []uint32{v, e, r, p}
	n := &path{Route: Route{Origin: v, Path: all[1:]}, random: rand.New(rand.NewPCG(seed, 0)), now: time.Hour, flows: 1 << 40}
	for _, asn := range provers {
		n.Hops = append(n.Hops, NewHop(asn, asn-1, defaultTest, timing))
	}
	return n
}

type behaviour func(asn uint32, flow uint64) ledger.Outcome

// rates answers each prover's probes at its own rate.
func (n *path) rates(rates ...float64) behaviour {
	return func(asn uint32, _ uint64) ledger.Outcome {
		if n.random.Float64() < rates[asn-e] {
			return ledger.Valid
		}
		return ledger.Missing
	}
}

// byFlow answers at a healthy rate, but for a share of the flows at each prover.
func (n *path) byFlow(healthy float64, diverted ...float64) behaviour {
	return func(asn uint32, flow uint64) ledger.Outcome {
		if float64(flow) < diverted[asn-e]*float64(n.flows) {
			return ledger.Missing
		}
		return n.rates(healthy, healthy, healthy)(asn, flow)
	}
}

func (n *path) probe(flow uint64, outcome ledger.Outcome) Probe {
	return Probe{Sent: n.now - 2*time.Second, Settled: n.now, Flow: flow, Outcome: outcome}
}

func (n *path) run(d time.Duration, b behaviour) (last status.Route) {
	for end := n.now + d; n.now < end; n.now += interval {
		for _, h := range n.Hops {
			if flow := n.random.Uint64N(n.flows); b != nil {
				h.Add(n.probe(flow, b(h.ASN, flow)))
			}
		}
		last = n.Judge(n.now, b != nil)
		if i := len(n.seen) - 1; i < 0 || n.seen[i].State != last.State || n.seen[i].Fault != last.Fault || !slices.Equal(n.seen[i].Suspects, last.Suspects) {
			n.seen = append(n.seen, last)
		}
	}
	return last
}

func (n *path) alerts() []status.Route {
	return slices.DeleteFunc(slices.Clone(n.seen), func(s status.Route) bool { return !s.State.Alerting() })
}

func want(t *testing.T, got status.Route, state status.State, fault status.Fault, suspects ...uint32) {
	t.Helper()
	if got.State != state || got.Fault != fault || !slices.Equal(got.Suspects, suspects) {
		t.Fatalf("got %s %s %v (%s); want %s %s %v", got.State, got.Fault, got.Suspects, got.Reason, state, fault, suspects)
	}
}

func TestOneFaultIsOneAlertWithTheRightSuspects(t *testing.T) {
	for seed := range uint64(20) {
		for _, c := range []struct {
			provers  []uint32
			rates    []float64
			fault    status.Fault
			suspects []uint32
		}{
			{[]uint32{e, r, p}, []float64{0.95, 0, 0}, status.Loss, []uint32{e, r}},
			{[]uint32{e, r, p}, []float64{0.95, 0.55, 0.55}, status.LosesPackets, []uint32{e, r}},
			{[]uint32{e, r, p}, []float64{0.95, 0.15, 0.15}, status.Loss, []uint32{e, r}},
			{[]uint32{e, r, p}, []float64{0.95, 0.95, 0}, status.Loss, []uint32{r, p}},
			{[]uint32{e, r, p}, []float64{0, 0, 0}, status.Loss, []uint32{v, e}},
			{[]uint32{e, p}, []float64{0.95, 0, 0}, status.Loss, []uint32{e, r, p}},
			{[]uint32{p}, []float64{0.95, 0, 0}, status.Loss, []uint32{v, e, r, p}},
			{[]uint32{e, r, p}, []float64{0.95, 0, 0.95}, status.SilentProver, nil},
		} {
			n := newPath(seed, c.provers...)
			healthy := n.rates(0.95, 0.95, 0.95)
			want(t, n.run(time.Minute, healthy), status.OK, "")
			want(t, n.run(time.Minute, n.rates(c.rates...)), status.Faulty, c.fault, c.suspects...)
			want(t, n.run(40*time.Second, healthy), status.OK, "")
			if alerts := n.alerts(); len(alerts) != 1 {
				t.Fatalf("seed %d, rates %v: alerts %+v", seed, c.rates, alerts)
			}
		}
	}
}

func TestAMildFaultNeverBlamesTheWrongLink(t *testing.T) {
	seeds := uint64(200)
	if testing.Short() {
		seeds = 20
	}
	for seed := range seeds {
		n := newPath(seed, e, r, p)
		n.flows = 100
		n.run(10*time.Second, n.rates(0.9, 0.9, 0.9))
		want(t, n.run(4*time.Minute, n.byFlow(0.9, 0, 0.15, 0.15)), status.Faulty, status.Loss, e, r)
		for _, alert := range n.alerts() {
			if !slices.Contains(alert.Suspects, e) || !slices.Contains(alert.Suspects, r) {
				t.Fatalf("seed %d: %v: %s", seed, alert.Suspects, alert.Reason)
			}
		}
	}
}

func TestAffectedShareHoldsTheTruth(t *testing.T) {
	for _, share := range []float64{1, 0.5, 0.2} {
		held := 0
		for seed := range uint64(40) {
			n := newPath(seed, e, r, p)
			n.run(time.Minute, n.rates(0.97, 0.97, 0.97))
			n.flows = 100
			if got := n.run(time.Minute+time.Duration(seed)*time.Second, n.byFlow(0.97, 0, share, share)).Affected; got.Low <= share && share <= got.High {
				held++
			}
		}
		if held < 35 {
			t.Errorf("a share of %v lay in its interval %d times of 40", share, held)
		}
	}
}

func TestHeavyLossIsNeverFirstCalledCongestion(t *testing.T) {
	for seed := range uint64(300) {
		n := newPath(seed, e, r)
		n.flows = 8
		n.run(10*time.Second, n.rates(1, 1))
		n.run(20*time.Second, n.rates(1, []float64{0.1, 0.2}[seed%2]))
		want(t, n.alerts()[0], status.Faulty, status.Loss, e, r)
	}
}

func TestSilentProver(t *testing.T) {
	n := newPath(1, e, r, p)
	n.run(time.Minute, n.rates(1, 1, 1))
	got := n.run(time.Minute, n.rates(0, 1, 1))
	want(t, got, status.Faulty, status.SilentProver)
	if !strings.Contains(got.Reason, "AS64497 is silent") || strings.Contains(got.Reason+got.Advice, "divert") {
		t.Errorf("%s; %s", got.Reason, got.Advice)
	}
	// A silent prover vouches for nobody, and takes no blame from the rest.
	want(t, n.run(time.Minute, n.rates(0, 0, 0)), status.Faulty, status.Loss, v, e, r)

	n = newPath(1, e, r, p)
	n.run(time.Minute, n.rates(1, 1, 1))
	n.Hops[2].Hear(n.now, Word{Offline: true})
	want(t, n.run(time.Minute, n.rates(1, 1, 0)), status.Faulty, status.SilentProver)
}

func TestOnlyTheNextASVouchesForARunningProver(t *testing.T) {
	for _, online := range []bool{false, true} {
		n := newPath(1, e, p) // p sees traffic come from r, which proves nothing about e
		n.Hops[0].Hear(n.now, Word{Online: online})
		n.run(time.Minute, n.rates(1, 1, 1))
		if got := n.run(time.Minute, n.rates(0, 1, 1)); online {
			want(t, got, status.Faulty, status.Loss, v, e)
		} else {
			want(t, got, status.Faulty, status.SilentProver)
		}
	}
}

func TestNeverOKWhileBlind(t *testing.T) {
	want(t, newPath(1).run(time.Second, nil), status.Unverified, "")
	n := newPath(1, e, r, p)
	want(t, n.run(time.Second, nil), status.Idle, "")
	want(t, n.run(time.Second, n.rates(1, 1, 1)), status.Warming, "")
	want(t, n.run(time.Minute, n.rates(1, 1, 1)), status.OK, "")
	n.Hops[1].Blind = "no secrets"
	want(t, n.run(time.Second, n.rates(1, 1, 1)), status.Unverified, "")
	n.Hops[1].Blind = ""
	want(t, n.run(31*time.Second, nil), status.Idle, "")
	n.Hops[0].Void(n.probe(0, ledger.Missing), "ring overflow")
	want(t, n.run(time.Second, nil), status.Unverified, "")

	n = newPath(1, e, r, p)
	want(t, n.run(time.Minute, n.rates(1, 0, 0)), status.Unheard, status.NeverHeard)
	if slices.ContainsFunc(n.seen, func(s status.Route) bool { return s.State == status.OK }) {
		t.Error("ok on the way to unheard")
	}
}

func TestAFaultStandsWhenItStopsTheTraffic(t *testing.T) {
	n := newPath(1, e, r, p)
	n.run(time.Minute, n.rates(1, 1, 1))
	n.run(7*time.Second, n.rates(1, 0, 0))
	want(t, n.run(10*time.Minute, nil), status.Faulty, status.Loss, e, r)
}

func TestTheHoldTimeDoesNotRunWhileTrafficPauses(t *testing.T) {
	n := newPath(1, e, r, p)
	for range 5 {
		n.run(20*time.Second, n.rates(1, 1, 1))
		n.run(2*time.Second, n.rates(1, 0, 0))
		want(t, n.run(time.Minute, nil), status.Idle, "")
		n.run(interval, n.rates(1, 0, 0))
	}
	if alerts := n.alerts(); len(alerts) > 0 {
		t.Errorf("%+v", alerts)
	}
}

func TestBurstsShorterThanTheHoldTimeStayQuiet(t *testing.T) {
	n := newPath(1, e, r, p)
	for range 100 {
		n.run(time.Minute, n.rates(0.95, 0.95, 0.95)) // with the bursts, just within the tolerance
		n.run(3*time.Second, n.rates(0, 0, 0))
	}
	if alerts := n.alerts(); len(alerts) > 0 || len(n.seen) < 100 {
		t.Errorf("%d changes of state, alerts %+v", len(n.seen), alerts)
	}
}

func TestInvalidReplies(t *testing.T) {
	for outcome, fault := range map[ledger.Outcome]status.Fault{
		ledger.WrongPredecessor: status.WrongPredecessor, ledger.WrongSource: status.WrongRoute, ledger.WrongLength: status.WrongLength,
	} {
		n := newPath(1, e, r, p)
		n.run(time.Minute, n.rates(1, 1, 1))
		want(t, n.run(20*time.Second, func(asn uint32, _ uint64) ledger.Outcome {
			if asn == r {
				return outcome
			}
			return ledger.Valid
		}), status.Faulty, fault, e, r)
		want(t, n.run(20*time.Second, n.rates(1, 1, 1)), status.OK, "")
	}
}

func TestShortFaultsAreForgivenUntilTheyAddUp(t *testing.T) {
	for _, c := range []struct {
		outcome      ledger.Outcome
		length, rest time.Duration
		within       time.Duration // zero for never
	}{
		{ledger.WrongPredecessor, interval, 5 * time.Minute, 0},
		{ledger.WrongPredecessor, 2 * time.Second, 5 * time.Minute, 0},
		{ledger.Missing, 2 * time.Second, 30 * time.Second, 0},
		{ledger.WrongSource, interval, 10 * time.Second, 4 * time.Minute},
		{ledger.WrongPredecessor, 2 * time.Second, 15 * time.Second, 2 * time.Minute},
		{ledger.Missing, 5 * time.Second, 10 * time.Second, 2 * time.Minute},
		{ledger.Missing, 4 * time.Second, 4 * time.Second, time.Minute},
	} {
		n := newPath(1, e, r, p)
		n.run(time.Minute, n.rates(1, 1, 1))
		for end := n.now + cmp.Or(c.within, time.Hour); n.now < end; n.run(c.rest, n.rates(1, 1, 1)) {
			n.run(c.length, func(asn uint32, _ uint64) ledger.Outcome {
				return map[bool]ledger.Outcome{true: c.outcome, false: ledger.Valid}[asn == r || asn == p && c.outcome == ledger.Missing]
			})
		}
		if alerts := n.alerts(); len(alerts) != min(int(c.within), 1) {
			t.Errorf("%+v: alerts %+v", c, alerts)
		} else if c.within > 0 {
			faults := map[ledger.Outcome]status.Fault{ledger.Missing: status.Intermittent, ledger.WrongSource: status.WrongRoute, ledger.WrongPredecessor: status.WrongPredecessor}
			if want(t, alerts[0], status.Faulty, faults[c.outcome], e, r); !strings.HasPrefix(alerts[0].Reason, "intermittent") {
				t.Error(alerts[0].Reason)
			}
		}
		want(t, n.run(2*time.Minute, n.rates(1, 1, 1)), status.OK, "")
	}
}

func TestOneProversWordNamesOnlyItselfAndItsPredecessor(t *testing.T) {
	n := newPath(1, e, r, p)
	n.run(time.Minute, n.rates(1, 1, 1))
	n.run(time.Minute, func(asn uint32, _ uint64) ledger.Outcome {
		return map[bool]ledger.Outcome{true: ledger.WrongPredecessor, false: ledger.Valid}[asn == p && n.now%(3*time.Second) == 0]
	})
	want(t, n.alerts()[0], status.Faulty, status.WrongPredecessor, r, p)
}

func TestALossIsNamedForWhatItIsConfinedTo(t *testing.T) {
	hosts := []netip.Addr{netip.MustParseAddr("198.51.100.1"), netip.MustParseAddr("198.51.100.66")}
	for confined, mark := range map[string]func(*Probe, int){
		"the host 198.51.100.66":        func(p *Probe, hit int) { p.Host = hosts[hit] },
		"the port 25/tcp":               func(p *Probe, hit int) { p.Service = Service{6, []uint16{443, 25}[hit]} },
		"packets longer than 576 bytes": func(p *Probe, hit int) { p.Length = []uint16{576, 1500}[hit] },
		"":                              func(*Probe, int) {},
	} {
		n := newPath(1, r)
		n.Hops[0].Heard = true
		var last status.Route
		for range 600 {
			probe, hit := n.probe(n.random.Uint64N(30), ledger.Valid), 0
			if probe.Host = hosts[0]; probe.Flow < 10 {
				probe.Outcome, hit = ledger.Missing, 1
			}
			mark(&probe, hit)
			n.Hops[0].Add(probe)
			last, n.now = n.Judge(n.now, true), n.now+interval
		}
		if want(t, last, status.Faulty, status.Loss, v, e, r); last.Confined != confined {
			t.Errorf("got %q, want %q", last.Confined, confined)
		}
	}
}

func TestRetractionAgreesWithAPlainList(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 1))
	for range 200 {
		var h history
		var spans []Span
		var kept tally
		for range random.IntN(6) {
			from := time.Duration(random.IntN(120)) * interval
			spans = append(spans, Span{From: from, To: from + time.Duration(random.IntN(20))*interval})
		}
		for i := range time.Duration(100) {
			valid := random.IntN(2) == 0
			if h.add(i*interval, valid); !slices.ContainsFunc(spans, func(s Span) bool { return s.From <= i*interval && i*interval <= s.To }) {
				kept.add(valid)
			}
		}
		if n := h.remove(Merge(spans...)); n != 100-kept.probes || h.last(100) != kept {
			t.Fatalf("%v: removed %d and kept %v; want %v", spans, n, h.last(100), kept)
		}
	}
}

func TestRetractedLossRaisesNoAlert(t *testing.T) {
	n := newPath(1, e, r, p)
	n.run(time.Minute, n.rates(1, 1, 1))
	from := n.now - 2*time.Second
	want(t, n.run(4*time.Second, n.rates(1, 1, 0)), status.Warming, "")
	if got := n.Hops[2].Retract(Spans{{From: from, To: n.now}}); got != 40 {
		t.Errorf("retracted %d probes", got)
	}
	want(t, n.run(10*time.Second, nil), status.OK, "")
}

func TestSamplingOfFewFlowsRaisesNoAlertAndStillDetects(t *testing.T) {
	for flows, state := range map[uint64]status.State{8: status.Unverified, 1 << 40: status.OK} {
		n := newPath(1, e, r, p)
		n.flows = flows
		n.Hops[1].SetSampling(NewTest(0.45, 1e-9))
		// Half of all flows are sampled, but only one of the first eight.
		sampled := func(asn uint32, flow uint64) ledger.Outcome {
			if asn == r && (flow%2 == 1 || flow < 8 && flow > 0) {
				return ledger.Missing
			}
			return n.rates(0.95, 0.95, 0.95)(asn, flow)
		}
		want(t, n.run(20*time.Minute, sampled), state, "")
		want(t, n.run(time.Minute, n.rates(0.95, 0, 0)), status.Faulty, status.Loss, e, r)
		if len(n.alerts()) != 1 {
			t.Errorf("%d flows: alerts %+v", flows, n.alerts())
		}
	}
}

func TestWindowsSpendNoMoreThanAlpha(t *testing.T) {
	for _, alpha := range []float64{1e-3, 1e-9, 1e-15} {
		test := NewTest(0.9, alpha)
		spent := test.FalseAlarmBound()
		for _, w := range test.windows {
			if w.threshold < 0 {
				t.Errorf("the window of %d probes can never reject", w.probes)
			}
		}
		if spent > alpha || spent < alpha/10 {
			t.Errorf("alpha %v: the windows spend %v", alpha, spent)
		}
	}
	if got := Alpha(1, 10) * 10 * 365.25 * 86400; math.Abs(got-1) > 1e-9 {
		t.Errorf("%v alarms a year", got)
	}
}

func TestFalseAlarmsStayWithinABudgetLargeEnoughToCount(t *testing.T) {
	const alpha, probes = 1e-3, 2_000_000
	random := rand.New(rand.NewPCG(1, 1))
	d := NewDetector(NewTest(0.9, alpha), 0)
	alarms := 0
	for i := range time.Duration(probes) {
		outcome, quiet := ledger.Valid, d.episode == nil
		if random.Float64() >= 0.9 {
			outcome = ledger.Missing
		}
		if d.Add(Probe{Sent: i * interval, Outcome: outcome}); quiet && d.episode != nil {
			alarms++
		}
	}
	if alarms == 0 || alarms > alpha*probes {
		t.Errorf("%d alarms; the budget is %v", alarms, alpha*probes)
	}
}
