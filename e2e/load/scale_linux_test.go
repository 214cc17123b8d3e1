package load

import (
	"encoding/json"
	"math"
	"strings"
	"syscall"
	"testing"
	"time"

	. "github.com/routeproof/routeproof/e2e/internal/harness"
	"github.com/routeproof/routeproof/internal/ops/status"
	"github.com/routeproof/routeproof/internal/testbed/bench"
	"github.com/routeproof/routeproof/internal/testbed/lab"
	. "github.com/routeproof/routeproof/internal/testbed/testenv"
)

func TestHundredThousandFlows(t *testing.T) {
	load := bench.Injection{Flows: 100_000, PacketsPerSecond: 2e6, Duration: 3 * time.Second}
	t.Run("the default table", func(t *testing.T) {
		l := AloneInLab(t, bench.InjectSettings(3000))
		if p := Must(bench.Inject(t.Context(), l.Lab, load)).Routes[0].Provers[0]; p.Sent < 1000 || 100*p.Valid < 99*p.Sent {
			t.Errorf("%+v", p)
		}
	})
	t.Run("a table too small", func(t *testing.T) {
		s := bench.InjectSettings(3000)
		s.Extra["prover"] = "flow_windows = 65536"
		l := AloneInLab(t, s)
		Must(bench.Inject(t.Context(), l.Lab, load))
		l.Await(FaultWithin, "the verifier to learn why", func(r status.Route) bool { return r.Provers[0].Voided > 1000 })
		if l.WantNoAlert(); l.CLIStatus().Voided["prover_collisions"] == 0 || l.ProverMetric("e", "collisions_total") == 0 || !strings.Contains(l.Log("e", "prover"), "raise flow_windows") {
			t.Errorf("voided %v; the prover's log:\n%s", l.CLIStatus().Voided, l.Log("e", "prover"))
		}
	})
}

func TestOverloadIsCountedAndBlamesNobody(t *testing.T) {
	for _, c := range []struct{ node, role, cause string }{{"e", "prover", "prover_"}, {"v", "verifier", "socket_drops"}} {
		t.Run(c.role, func(t *testing.T) {
			l := AloneInLab(t, bench.InjectSettings(100_000))
			// A pause of the daemon overflows its buffers on a machine of any speed.
			pid := l.PID(c.node, c.role)
			time.AfterFunc(time.Second, func() {
				_ = syscall.Kill(pid, syscall.SIGSTOP)
				time.Sleep(2500 * time.Millisecond)
				_ = syscall.Kill(pid, syscall.SIGCONT)
			})
			Must(bench.Inject(t.Context(), l.Lab, bench.Injection{Flows: 1024, PacketsPerSecond: 4e6, Duration: 5 * time.Second}))
			time.Sleep(4 * time.Second) // past the hold time
			l.WantNoAlert()
			voided := l.CLIStatus().Voided
			for cause, n := range voided {
				if strings.HasPrefix(cause, c.cause) && n > 0 {
					return
				}
			}
			t.Errorf("voided: %v", voided)
		})
	}
}

func TestFiltersAreReplacedWithoutALostProbe(t *testing.T) {
	// The verifier fetches a reserve of many small grants while it already probes.
	l := AloneInLab(t, lab.Settings{Provers: []string{"e"}, Traffic: true, ProbeRate: 4000, Extra: map[string]string{"verifier": "grant_size = 4000"}})
	p := l.AwaitProbes(1500).Provers[0]
	if swaps := l.ProverMetric("e", "filter_swaps_total"); p.Valid != p.Sent || swaps < 4 {
		t.Errorf("%v swaps, %+v", swaps, p)
	}
}

func TestSamplingAndPartialTagging(t *testing.T) {
	l := StartLab(t, 1, lab.Settings{Traffic: true, Extra: map[string]string{"r/setup-server": "sampling = 0.5", "verifier": "tag_share = 0.6"}})
	r := l.AwaitProbes(200)
	packets := l.ProverMetric("r", "packets_total") / l.ProverMetric("p", "packets_total")
	if sampled := r.Provers[1]; r.State != status.OK || sampled.Voided == 0 || math.Abs(packets-0.5) > 0.2 || math.Abs(r.Coverage-0.6) > 0.2 {
		t.Errorf("r follows %v of the packets: %+v", packets, r)
	}
	l.WantNoAlert()
	l.Run("lab fault divert")
	l.AwaitFault(status.Loss, ASE, ASR)
}

func TestBenchReportsEveryFigureBesideABaseline(t *testing.T) {
	out, err := NewLab(t).CLI("bench", "packet", "table", "--quick", "--secrets", "200000", "--json").Output()
	Check(t, err)
	var all struct{ Results []bench.Result }
	Check(t, json.Unmarshal(out, &all))
	targets, runLength := 0, 0.0
	for _, r := range all.Results {
		if r.Name == "" || r.Unit == "" || r.BaselineName == "" || r.Baseline <= 0 || r.Ratio != r.Value/r.Baseline || (r.Met == nil) != (r.Target == nil) {
			t.Errorf("%+v", r)
		}
		if r.Gross != 0 && r.Gross <= r.Value || r.Limit != 0 && r.Compare == "<=" && *r.Met != (r.Value <= r.Limit) {
			t.Errorf("%+v", r)
		}
		if strings.HasPrefix(r.Name, "packets in a run") {
			runLength = r.Value
		}
		if r.Target != nil {
			if targets++; *r.Met != (r.Compare == "<=" && r.Ratio <= *r.Target || r.Compare == ">=" && r.Ratio >= *r.Target) {
				t.Errorf("%+v", r)
			}
		}
	}
	if runLength < 25 {
		t.Errorf("the bulk flows had runs of %.1f packets, so their rows measure heads", runLength)
	}
	if targets < 10 {
		t.Errorf("%d targets in %s", targets, out)
	}
}
