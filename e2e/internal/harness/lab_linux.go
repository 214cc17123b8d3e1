package main

import (
	"bytes"
	"context"
	"encoding/json"
	"fmt"
	"os"
	"os/exec"
	"slices"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/routeproof/routeproof/internal/ops/status"
	"github.com/routeproof/routeproof/internal/testbed/lab"
	. "github.com/routeproof/routeproof/internal/testbed/testenv"
)

const (
	asV, asE, asR, asP = 64496, 64497, 64498, 64499
	// faultWithin is what the lab promises.
	faultWithin = 15 * time.Second
)

var labCount atomic.Int32

// A testLab is driven as a user would, through the command line.
type testLab struct {
	*lab.Lab
	t    *testing.T
	name string
}

func newLab(t *testing.T) *testLab {
	Kernel(t)
	name := fmt.Sprintf("test-%d-%d", os.Getpid(), labCount.Add(1))
	l := &testLab{Must(lab.Open(name)), t, name}
	t.Cleanup(func() {
		if t.Failed() {
			t.Log("the verifier's log:\n", l.Log("v", "verifier"), "r's prover:\n", l.Log("r", "prover"))
		}
		Check(t, l.Down())
	})
	return l
}

// startLab is "lab up" with settings that the command does not offer.
func startLab(t *testing.T, queues int, s lab.Settings) *testLab {
	t.Parallel()
	return upLab(t, queues, s)
}

// aloneInLab is startLab for a test that takes both CPUs.
func aloneInLab(t *testing.T, s lab.Settings) *testLab { return upLab(t, 1, s) }

func upLab(t *testing.T, queues int, s lab.Settings) *testLab {
	l := newLab(t)
	l.Ephemeral, l.Queues = true, queues
	defer Must(l.Lock())()
	Check(t, l.Up(t.Context(), s))
	return l
}

func (l *testLab) command(args ...string) *exec.Cmd {
	ctx, cancel := context.WithTimeout(l.t.Context(), 3*time.Minute)
	l.t.Cleanup(cancel)
	cmd := exec.CommandContext(ctx, "routeproof", args...)
	cmd.Env, cmd.WaitDelay = append(os.Environ(), "ROUTEPROOF_LAB="+l.name), time.Second
	return cmd
}

// try runs a command line, and returns its output and exit status.
func (l *testLab) try(line string) (string, int) {
	out, err := l.command(strings.Fields(line)...).CombinedOutput()
	return string(out), exitStatus(err)
}

func (l *testLab) run(line string) string {
	l.t.Helper()
	out, code := l.try(line)
	if code != 0 {
		l.t.Fatalf("routeproof %s: exit status %d\n%s", line, code, out)
	}
	return out
}

// background starts a command line that ends with the test.
func (l *testLab) background(line string) (*exec.Cmd, *bytes.Buffer) {
	var out bytes.Buffer
	cmd := l.command(strings.Fields(line)...)
	cmd.Stdout, cmd.Stderr = &out, &out
	Check(l.t, cmd.Start())
	l.t.Cleanup(func() { _ = cmd.Wait() })
	return cmd, &out
}

func (l *testLab) status() (s status.Status) {
	l.t.Helper()
	Check(l.t, json.Unmarshal([]byte(l.run("lab status --json")), &s))
	return s
}

func (l *testLab) await(limit time.Duration, what string, done func(status.Route) bool) status.Route {
	l.t.Helper()
	route, err := l.Await(l.t.Context(), limit, what, done)
	Check(l.t, err)
	return route
}

func (l *testLab) awaitOK() status.Route {
	l.t.Helper()
	return l.await(faultWithin, "ok", func(r status.Route) bool { return r.State == status.OK })
}

// awaitFault checks the first alerting verdict: that is the one which pages.
func (l *testLab) awaitFault(fault status.Fault, suspects ...uint32) status.Route {
	l.t.Helper()
	r := l.await(faultWithin, "an alert", func(r status.Route) bool { return r.State.Alerting() })
	if r.Fault != fault || !slices.Equal(r.Suspects, suspects) {
		l.t.Fatalf("got %s %v (%s); want %s %v", r.Fault, r.Suspects, r.Reason, fault, suspects)
	}
	return r
}

// awaitProbes waits until every prover has settled n probes.
func (l *testLab) awaitProbes(n uint64) status.Route {
	l.t.Helper()
	return l.await(time.Minute, "enough probes", func(r status.Route) bool {
		return !slices.ContainsFunc(r.Provers, func(p status.Prover) bool { return p.Sent < n })
	})
}

// wantAnswered waits for n probes a prover, and wants 99% of them valid.
func (l *testLab) wantAnswered(n uint64) {
	l.t.Helper()
	r := l.awaitProbes(n)
	for _, p := range r.Provers {
		if p.State != status.OK || p.Invalid > 0 || 100*p.Valid < 99*p.Sent {
			l.t.Errorf("%+v", p)
		}
	}
	if r.State != status.OK || len(r.Provers) != 3 {
		l.t.Errorf("%s with %d provers: %s", r.State, len(r.Provers), r.Reason)
	}
}

func (l *testLab) wantNoAlert() {
	l.t.Helper()
	if strings.Contains(l.Log("v", "verifier"), "msg=alert") {
		l.t.Error("the verifier alerted")
	}
}

func (l *testLab) awaitLog(text string) {
	l.t.Helper()
	eventually(l.t, text+" in the verifier's log", func() bool { return strings.Contains(l.Log("v", "verifier"), text) })
}

func (l *testLab) signal(node, role string, signal syscall.Signal) {
	l.t.Helper()
	pid := l.PID(node, role)
	if pid == 0 {
		l.t.Fatalf("the %s on %s is not running", role, node)
	}
	Check(l.t, syscall.Kill(pid, signal))
}

func eventually(t *testing.T, what string, done func() bool) {
	t.Helper()
	for deadline := time.Now().Add(time.Minute); !done(); time.Sleep(20 * time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatal("gave up waiting for ", what)
		}
	}
}

// iperf starts a transfer from src to dst, behind an optional wrapper command.
func (l *testLab) iperf(port int, wrapper, options string) *exec.Cmd {
	Tools(l.t, "iperf3", "ss")
	l.background(fmt.Sprintf("lab exec dst -- iperf3 -s -1 -p %d", port))
	eventually(l.t, "iperf3", func() bool { return strings.Contains(l.run("lab exec dst -- ss -ltn"), fmt.Sprint(":", port)) })
	cmd, _ := l.background(fmt.Sprintf("lab exec src -- %s iperf3 -c 198.19.0.10 -p %d -t 150 %s", wrapper, port, options))
	return cmd
}
