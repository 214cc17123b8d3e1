package dataplane

import (
	"slices"
	"testing"

	. "github.com/routeproof/routeproof/e2e/internal/harness"
	"github.com/routeproof/routeproof/internal/ops/status"
	"github.com/routeproof/routeproof/internal/testbed/lab"
	. "github.com/routeproof/routeproof/internal/testbed/testenv"
)

// startMoveOnRuns is startMove for the two routes that have runs, once those are long.
func startMoveOnRuns(t *testing.T, fault string) *move {
	s := lab.Settings{Traffic: true, Bulk: true, DualStack: true, Frugal: true}
	m := &move{Lab: StartLab(t, 1, s), targets: s.Targets()}
	m.awaitEach("ok", func(_ status.Status, r status.Route) bool { return isOK(r) })
	m.AwaitRuns(lab.Sink.Addr(), lab.Sink6.Addr())
	m.Run("lab fault " + fault)
	m.detoured, m.direct = m.bytesFrom("x"), m.bytesFrom("p")
	return m
}

func TestMovesOnRunsAreCaught(t *testing.T) {
	t.Parallel()
	for _, c := range []struct {
		fault string
		want  status.Fault
		// headsPass is set where only the bytes of a run can show the fault.
		headsPass bool
		diverted  float64
	}{
		{"heads-only", status.Loss, true, 0.7},
		{"truncate-runs", status.Loss, true, 0.7},
		{"insert-runs", status.Loss, true, 0},
		{"expire-runs", status.Loss, true, 0},
		// With the flow label, the next packet of a run stands in for a lost head.
		{"divert --share 0.3 --by packets", status.Loss, false, 0.2},
		{"insert", status.WrongPredecessor, false, 0},
	} {
		t.Run(c.fault, func(t *testing.T) {
			m := startMoveOnRuns(t, c.fault)
			m.awaitEach("an alert", func(s status.Status, r status.Route) bool {
				return pagedFor(c.want)(s, r) && slices.Equal(r.Suspects, []uint32{ASE, ASR})
			})
			if c.diverted > 0 {
				m.wantDiverted(c.diverted)
			}
			for _, r := range Must(m.Status(t.Context())).Routes {
				if p := r.Provers[1]; c.headsPass && 10*p.Valid < 9*p.Sent {
					t.Errorf("%s by %s is %s; want its probes answered: %+v", r.Prefix, r.Carrier, r.State, p)
				}
			}
		})
	}
}

// blameNobody wants no fault while so many more probes go to each route's last prover, voided ones included.
func (m *move) blameNobody(probes uint64) {
	m.T.Helper()
	before := Must(m.Status(m.T.Context()))
	count := func(r status.Route) uint64 { return r.Provers[2].Sent + r.Provers[2].Voided }
	m.awaitEach("enough probes", func(_ status.Status, r status.Route) bool {
		if r.State.Alerting() || !r.Runs {
			m.T.Fatalf("%s by %s, runs %t: %v are blamed for %s: %s", r.Prefix, r.Carrier, r.Runs, r.Suspects, r.Fault, r.Reason)
		}
		return count(r) > count(routeTo(before, r.Prefix.String()))+probes
	})
}

func TestLossAndReorderingInsideRunsBlameNobody(t *testing.T) {
	m := startMoveOnRuns(t, "stragglers")
	m.blameNobody(150)
	m.awaitEach("ok", func(_ status.Status, r status.Route) bool { return isOK(r) })
	m.WantNoAlert()
}

func TestTailsThatWeDropOurselvesBlameNobody(t *testing.T) {
	t.Parallel()
	for name, drop := range map[string]func(*Lab){
		"queue": func(l *Lab) { l.Run("lab exec v -- tc qdisc add dev to-e root tbf rate 100mbit burst 9kb limit 9kb") },
		"firewall": func(l *Lab) {
			nft(l, "v", "add table inet t; add chain inet t c { type filter hook forward priority 0; }; add rule inet t c iifname to-src meter flows { udp sport limit rate over 1000/second burst 6 packets } drop")
		},
	} {
		t.Run(name, func(t *testing.T) {
			m := startMoveOnRuns(t, "none")
			Tools(t, "tc", "nft")
			drop(m.Lab)
			offered, passed := Must(m.Received("v", "src")), Must(m.Received("e", "v"))
			m.blameNobody(120)
			// The queue is shared, so it drops heads too, and may void so many probes that the route is unverified.
			if name == "firewall" {
				m.awaitEach("ok", func(_ status.Status, r status.Route) bool { return isOK(r) })
			}
			lost := 1 - float64(Must(m.Received("e", "v"))-passed)/float64(Must(m.Received("v", "src"))-offered)
			if t.Logf("v dropped %.0f%% of the packets", 100*lost); lost < 0.15 {
				t.Error("want more than a path may lose")
			}
		})
	}
}
