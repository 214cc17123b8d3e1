package feed

import (
	"fmt"
	"net/netip"
	"os"
	"os/exec"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/vishvananda/netns"

	"github.com/routeproof/routeproof/internal/bgp/routing"
	"github.com/routeproof/routeproof/internal/sys/namespace"
	. "github.com/routeproof/routeproof/internal/testbed/testenv"
)

// A node is a network namespace.
type node struct {
	t  testing.TB
	ns netns.NsHandle
}

func newNode(t testing.TB) node {
	Kernel(t)
	Tools(t, "ip", "sysctl")
	n := node{t, Must(namespace.New())}
	t.Cleanup(func() { Check(t, n.ns.Close()) })
	n.sh("ip link set lo up; sysctl -qw net.ipv6.conf.default.accept_dad=0")
	return n
}

func (n node) in(f func() error) error { return namespace.Do(n.ns, f) }

// path names the namespace to ip.
func (n node) path() string { return fmt.Sprintf("/proc/%d/fd/%d", os.Getpid(), int(n.ns)) }

func (n node) sh(script string) string {
	n.t.Helper()
	var out []byte
	if err := n.in(func() (err error) {
		out, err = exec.CommandContext(n.t.Context(), "sh", "-ec", script).CombinedOutput()
		return err
	}); err != nil {
		n.t.Fatalf("%s: %v: %s", script, err, out)
	}
	return string(out)
}

// daemon runs a program until the test ends.
func (n node) daemon(line string) {
	words := strings.Fields(line)
	cmd := exec.CommandContext(n.t.Context(), words[0], words[1:]...)
	cmd.Cancel = func() error { return cmd.Process.Signal(syscall.SIGTERM) }
	cmd.Stderr = n.t.Output()
	Check(n.t, n.in(cmd.Start))
	n.t.Cleanup(func() { _ = cmd.Wait() }) // the signal ends it
}

// until applies batches until a description of the table is as wanted.
func (b *bench) until(want string, describe func() string) {
	b.t.Helper()
	for deadline := time.Now().Add(20 * time.Second); ; {
		select {
		case batch := <-b.batches:
			b.listed += len(batch.Routes)
			b.table.Apply(batch)
		case <-time.After(10 * time.Millisecond):
		}
		b.table.Resolve(1<<20, 1, b)
		if got := describe(); got == want {
			return
		} else if time.Now().After(deadline) {
			b.t.Fatalf("%q; want %q\n%+v", got, want, b.choices)
		}
	}
}

// crossed gives the ASes of a leg's plan.
func crossed(leg routing.Leg) string {
	return fmt.Sprint(routing.Planner{Origin: 64496, HasProver: func(uint32) bool { return true }}.Plan(leg).Path)
}

// awaitLegs waits for the neighbours that the last choice for a prefix has.
func (b *bench) awaitLegs(prefix netip.Prefix, want string) {
	b.t.Helper()
	b.until(want, func() string {
		var all []string
		for _, leg := range b.choices[prefix].Legs {
			all = append(all, leg.Via.String())
		}
		return strings.Join(all, ", ")
	})
}
