package dataplane

import (
	"encoding/json"
	"fmt"
	"os/exec"
	"regexp"
	"strings"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	. "github.com/routeproof/routeproof/e2e/internal/harness"
	"github.com/routeproof/routeproof/internal/ops/status"
	"github.com/routeproof/routeproof/internal/testbed/lab"
	. "github.com/routeproof/routeproof/internal/testbed/testenv"
)

func TestDiversionUnderIperf(t *testing.T) {
	t.Parallel()
	l := NewLab(t)
	Tools(t, "ip")
	l.Run("lab up --no-traffic")
	if r := l.CLIStatus().Routes[0]; r.State != status.Idle {
		t.Errorf("without traffic: %s", r.State)
	}
	iperf(l, 5201, "", "-P 8 -b 25M")
	l.WantAnswered(200)

	l.Run("lab exec e -- ip route replace 198.19.0.0/24 via 198.18.9.2")
	l.AwaitFault(status.Loss, ASE, ASR)
	before := Must(l.Received("dst", "x"))
	Eventually(t, "the transfer to go on through x", func() bool { return Must(l.Received("dst", "x")) > before+10_000 })
	if text := l.Run("lab status"); !strings.Contains(text, "FAULTY") || !strings.Contains(text, "suspects: AS64497, AS64498") {
		t.Errorf("lab status:\n%s", text)
	}

	l.Run("lab exec e -- ip route replace 198.19.0.0/24 via 198.18.2.2")
	l.AwaitOK()
	l.AwaitLog("msg=recovered")
	if strings.Count(l.Log("v", "verifier"), "msg=alert") != 1 {
		t.Error("want one alert in the log")
	}
}

func TestFlowsOnBothCPUsAndReorderedAgainstEachOther(t *testing.T) {
	l := StartLab(t, 2, lab.Settings{ProbeRate: 60})
	Tools(t, "tc", "taskset")
	// Flows in the second queue wait behind a slow shaper, while the others pass them.
	l.Run("lab exec v -- tc qdisc add dev to-e root handle 1: mq")
	l.Run("lab exec v -- tc qdisc add dev to-e parent 1:2 tbf rate 20mbit burst 5kb limit 20mb")
	var allowed unix.CPUSet
	Check(t, unix.SchedGetaffinity(0, &allowed))
	for cpu, started := 0, 0; started < min(2, allowed.Count()); cpu++ {
		if allowed.IsSet(cpu) {
			iperf(l, 5201+started, fmt.Sprint("taskset -c ", cpu), "-P 16 -b 4M -w 16K")
			started++
		}
	}
	l.WantAnswered(300)

	var qdiscs []struct {
		Kind, Parent        string
		Packets, Overlimits int
	}
	Check(t, json.Unmarshal([]byte(l.Run("lab exec v -- tc -s -j qdisc show dev to-e")), &qdiscs))
	for _, q := range qdiscs {
		if q.Packets < 1000 || q.Kind == "tbf" && q.Overlimits < 1000 {
			t.Errorf("the flows were not reordered: %+v", qdiscs)
		}
	}
}

func TestFaults(t *testing.T) {
	t.Parallel()
	for _, c := range []struct {
		fault     string
		want      status.Fault
		low, high float64 // of the affected share
	}{
		{"insert", status.WrongPredecessor, 0.9, 1},
		{"insert --share 0.3", status.WrongPredecessor, 0.1, 0.55},
		{"divert --share 0.5", status.Loss, 0.25, 0.75},
		{"drop --share 0.08", status.LosesPackets, 0.04, 0.13}, // of packets, not of probes
		{"drop", status.Loss, 0.9, 1},
	} {
		t.Run(c.fault, func(t *testing.T) {
			l := StartLab(t, 1, lab.Settings{Traffic: true})
			l.Run("lab fault " + c.fault)
			r := l.AwaitFault(c.want, ASE, ASR)
			if got := r.Affected.Estimate; got < c.low || got > c.high || r.Provers[0].Invalid+r.Provers[2].Invalid > 0 {
				t.Errorf("affected %v, provers %+v", got, r.Provers)
			}
			if c.want == status.WrongPredecessor && (!strings.Contains(r.Reason, "wrong predecessor at AS64498") || r.Provers[1].Invalid == 0) {
				t.Error(r.Reason)
			}
			l.Run("lab fault none")
			l.AwaitOK()
		})
	}
}

func TestStoppedProverIsSilentNotDiverted(t *testing.T) {
	t.Parallel()
	// The last prover has none beyond it to vouch for the path, only its portal.
	for _, node := range []string{"r", "p"} {
		t.Run(node, func(t *testing.T) {
			l := StartLab(t, 1, lab.Settings{Traffic: true})
			l.Run("lab stop " + node + " prover")
			r := l.AwaitFault(status.SilentProver)
			if text := l.Run("lab status"); !strings.Contains(r.Reason, fmt.Sprintf("AS%d is silent", lab.ASN[node])) || strings.Contains(text, "divert") {
				t.Error(text)
			}
			l.Run("lab start " + node + " prover")
			l.AwaitOK()
		})
	}
}

func TestOurOwnStallsBlameNobody(t *testing.T) {
	l := StartLab(t, 1, lab.Settings{Traffic: true})
	for _, stalled := range [][2]string{{"v", "verifier"}, {"p", "prover"}} {
		l.Signal(stalled[0], stalled[1], syscall.SIGSTOP)
		time.Sleep(3 * time.Second)
		l.Signal(stalled[0], stalled[1], syscall.SIGCONT)
		l.AwaitProbes(l.CLIStatus().Routes[0].Provers[2].Sent + 150)
	}
	l.AwaitOK()
	l.WantNoAlert()
	l.AwaitStatus("the stalled prover's probes to be voided", func(s status.Status) bool { return s.Voided["prover_overload"] > 0 })
}

func TestGrantsAreRefilledAndACrashReusesNone(t *testing.T) {
	l := StartLab(t, 1, lab.Settings{Traffic: true, ProbeRate: 50, Extra: map[string]string{"verifier": "grant_size = 400"}})
	l.WantAnswered(500)
	l.Signal("v", "verifier", syscall.SIGKILL)
	Eventually(t, "the verifier to die", func() bool { return l.PID("v", "verifier") == 0 })
	before := Must(l.Received("dst", "p"))
	Eventually(t, "traffic without a verifier", func() bool { return Must(l.Received("dst", "p")) > before+1000 })
	// A prover answers no tuple twice, so a reused one would go missing.
	l.Run("lab start v verifier")
	l.WantAnswered(200)
	if grants := strings.Count(l.Log("r", "setup-server"), "grant issued"); grants < 3 {
		t.Errorf("%d grants", grants)
	}
}

func TestGenericXDPAndAGapInTheProvers(t *testing.T) {
	l := StartLab(t, 1, lab.Settings{Traffic: true, Provers: []string{"e", "p"}, Extra: map[string]string{"verifier": `attach = "generic"`, "prover": `attach = "generic"`}})
	if !regexp.MustCompile(`stamping.*mode=generic`).MatchString(l.Log("v", "verifier")) {
		t.Error("not in generic mode")
	}
	l.Run("lab fault divert")
	l.AwaitFault(status.Loss, ASE, ASR, ASP)
}

func TestANATBeyondTheRouterIsNamedInTheAdvice(t *testing.T) {
	l := StartLab(t, 1, lab.Settings{Traffic: true})
	Tools(t, "nft")
	nft(l, "e", "add table ip t; add chain ip t c { type filter hook postrouting priority 0; }; add rule ip t c ip saddr 198.18.0.10 ip saddr set 198.18.1.1")
	if r := l.AwaitFault(status.WrongRoute, ASE, ASR); !strings.Contains(r.Advice, "nat_address") {
		t.Error(r.Advice)
	}
	// The prover before the NAT still sees the source that left.
	l.Reconfigure("return_address", "nat_address = \"198.18.1.1\"\nreturn_address", "msg=reloaded")
	l.AwaitOK()
}

// iperf starts a transfer from src to dst, behind an optional wrapper command.
func iperf(l *Lab, port int, wrapper, options string) *exec.Cmd {
	Tools(l.T, "iperf3", "ss")
	l.Background(fmt.Sprintf("lab exec dst -- iperf3 -s -1 -p %d", port))
	Eventually(l.T, "iperf3", func() bool { return strings.Contains(l.Run("lab exec dst -- ss -ltn"), fmt.Sprint(":", port)) })
	cmd, _ := l.Background(fmt.Sprintf("lab exec src -- %s iperf3 -c 198.19.0.10 -p %d -t 150 %s", wrapper, port, options))
	return cmd
}
