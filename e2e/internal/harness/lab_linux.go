package harness

import (
	"bytes"
	"context"
	"fmt"
	"os"
	"os/exec"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/routeproof/routeproof/internal/testbed/lab"
	. "github.com/routeproof/routeproof/internal/testbed/testenv"
)

const (
	ASV, ASE, ASR, ASP = 64496, 64497, 64498, 64499
	// FaultWithin is what the lab promises.
	FaultWithin = 15 * time.Second
)

var labCount atomic.Int32

// A Lab is driven as a user would, through the command line.
type Lab struct {
	*lab.Lab
	T    *testing.T
	name string
}

func NewLab(t *testing.T) *Lab {
	Kernel(t)
	name := fmt.Sprintf("test-%d-%d", os.Getpid(), labCount.Add(1))
	l := &Lab{Must(lab.Open(name)), t, name}
	l.Binary = Binary()
	t.Cleanup(func() {
		if t.Failed() {
			t.Log("the verifier's log:\n", l.Log("v", "verifier"), "r's prover:\n", l.Log("r", "prover"))
		}
		Check(t, l.Down())
	})
	return l
}

// StartLab is "lab up" with settings that the command does not offer.
func StartLab(t *testing.T, queues int, s lab.Settings) *Lab {
	t.Parallel()
	return upLab(t, queues, s)
}

// AloneInLab is StartLab for a test that takes both CPUs.
func AloneInLab(t *testing.T, s lab.Settings) *Lab { return upLab(t, 1, s) }

func upLab(t *testing.T, queues int, s lab.Settings) *Lab {
	l := NewLab(t)
	l.Queues = queues
	l.StartUp(s)
	return l
}

// StartUp is "lab up" for a new lab, whose processes end with the test's.
func (l *Lab) StartUp(s lab.Settings) {
	l.T.Helper()
	l.Ephemeral = true
	defer Must(l.Lock())()
	Check(l.T, l.Up(l.T.Context(), s))
}

func (l *Lab) CLI(args ...string) *exec.Cmd {
	ctx, cancel := context.WithTimeout(l.T.Context(), 3*time.Minute)
	l.T.Cleanup(cancel)
	cmd := exec.CommandContext(ctx, l.Binary, args...)
	cmd.Env, cmd.WaitDelay = append(os.Environ(), "ROUTEPROOF_LAB="+l.name), time.Second
	return cmd
}

// Try runs a command line, and returns its output and exit status.
func (l *Lab) Try(line string) (string, int) {
	out, err := l.CLI(strings.Fields(line)...).CombinedOutput()
	return string(out), ExitStatus(err)
}

func (l *Lab) Run(line string) string {
	l.T.Helper()
	out, code := l.Try(line)
	if code != 0 {
		l.T.Fatalf("routeproof %s: exit status %d\n%s", line, code, out)
	}
	return out
}

// Background starts a command line that ends with the test.
func (l *Lab) Background(line string) (*exec.Cmd, *bytes.Buffer) {
	var out bytes.Buffer
	cmd := l.CLI(strings.Fields(line)...)
	cmd.Stdout, cmd.Stderr = &out, &out
	Check(l.T, cmd.Start())
	l.T.Cleanup(func() { _ = cmd.Wait() })
	return cmd, &out
}

func (l *Lab) Signal(node, role string, signal syscall.Signal) {
	l.T.Helper()
	pid := l.PID(node, role)
	if pid == 0 {
		l.T.Fatalf("the %s on %s is not running", role, node)
	}
	Check(l.T, syscall.Kill(pid, signal))
}

// Daemon runs another program on a node, and shows its output if the test fails.
func (l *Lab) Daemon(node, line string) (stop func()) {
	cmd, out := l.Background("lab exec " + node + " -- " + line)
	stop = func() { _, _ = cmd.Process.Kill(), cmd.Wait() }
	l.T.Cleanup(func() {
		if stop(); l.T.Failed() {
			l.T.Logf("%s:\n%s", line, out)
		}
	})
	return stop
}

// Reconfigure edits the verifier's file, sends SIGHUP, and waits for text in its log.
func (l *Lab) Reconfigure(from, to, text string) {
	l.T.Helper()
	Edit(l.T, l.Path("v", "verifier.toml"), from, to)
	before := strings.Count(l.Log("v", "verifier"), text)
	l.Signal("v", "verifier", syscall.SIGHUP)
	Eventually(l.T, text, func() bool { return strings.Count(l.Log("v", "verifier"), text) > before })
}

func (l *Lab) Kill(node, role string, signal syscall.Signal) {
	l.Signal(node, role, signal)
	Eventually(l.T, "the end of the "+role, func() bool { return l.PID(node, role) == 0 })
}
