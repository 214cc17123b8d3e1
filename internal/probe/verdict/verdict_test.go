package verdict

import (
	"math"
	"math/rand/v2"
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

func (n *path) run(d time.Duration, b behaviour) (last status.Route) {
	for end := n.now + d; n.now < end; n.now += interval {
		for _, h := range n.Hops {
			if flow := n.random.Uint64N(n.flows); b != nil {
				h.Add(n.now, n.now-2*time.Second, flow, b(h.ASN, flow))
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
			{[]uint32{e, r, p}, []float64{0.95, 0.45, 0.45}, status.Loss, []uint32{e, r}},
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
		n.run(10*time.Second, n.rates(0.9, 0.9, 0.9))
		want(t, n.run(4*time.Minute, n.rates(0.9, 0.765, 0.765)), status.Faulty, status.Loss, e, r)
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
			rate := 0.97 * (1 - share)
			if got := n.run(time.Minute+time.Duration(seed)*time.Second, n.rates(0.97, rate, rate)).Affected; got.Low <= share && share <= got.High {
				held++
			}
		}
		if held < 35 {
			t.Errorf("a share of %v lay in its interval %d times of 40", share, held)
		}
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
	n.Hops[2].Offline = true
	want(t, n.run(time.Minute, n.rates(1, 1, 0)), status.Faulty, status.SilentProver)
}

func TestOnlyTheNextASVouchesForARunningProver(t *testing.T) {
	for _, online := range []bool{false, true} {
		n := newPath(1, e, p) // p sees traffic come from r, which proves nothing about e
		n.Hops[0].Online = online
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
	n.Hops[0].Void(n.now, "ring overflow")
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
	n.run(3*time.Second, n.rates(1, 0, 0))
	want(t, n.run(10*time.Minute, nil), status.Faulty, status.Loss, e, r)
}

func TestBurstsShorterThanTheHoldTimeStayQuiet(t *testing.T) {
	n := newPath(1, e, r, p)
	for range 100 {
		n.run(time.Minute, n.rates(0.92, 0.92, 0.92))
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

func TestOneInvalidReplyAlertsUnlessChanceExplainsIt(t *testing.T) {
	for outcome, alerts := range map[ledger.Outcome]int{ledger.WrongSource: 1, ledger.WrongPredecessor: 1, ledger.WrongLength: 0} {
		n := newPath(1, e, r, p)
		n.run(time.Minute, n.rates(1, 1, 1))
		n.Hops[1].Add(n.now, n.now-2*time.Second, 0, outcome)
		want(t, n.run(time.Minute, n.rates(1, 1, 1)), status.OK, "")
		if len(n.alerts()) != alerts {
			t.Errorf("outcome %d: alerts %+v", outcome, n.alerts())
		}
	}
}

func TestRetractedLossRaisesNoAlert(t *testing.T) {
	n := newPath(1, e, r, p)
	n.run(time.Minute, n.rates(1, 1, 1))
	from := n.now - 2*time.Second
	want(t, n.run(4*time.Second, n.rates(1, 1, 0)), status.Warming, "")
	if got := n.Hops[2].Retract(from, n.now); got != 40 {
		t.Errorf("retracted %d probes", got)
	}
	want(t, n.run(10*time.Second, nil), status.OK, "")
}

func TestSamplingOfFewFlowsRaisesNoAlertAndStillDetects(t *testing.T) {
	for _, flows := range []uint64{8, 1 << 40} {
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
		want(t, n.run(20*time.Minute, sampled), status.OK, "")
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
		if d.Add(i*interval, i*interval, outcome); quiet && d.episode != nil {
			alarms++
		}
	}
	if alarms == 0 || alarms > alpha*probes {
		t.Errorf("%d alarms; the budget is %v", alarms, alpha*probes)
	}
}
