package multihomed

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"syscall"

	. "github.com/routeproof/routeproof/e2e/internal/harness"
	"github.com/routeproof/routeproof/e2e/internal/island"
	"github.com/routeproof/routeproof/internal/sys/namespace"
	. "github.com/routeproof/routeproof/internal/testbed/testenv"
)

// A Node is one machine. Its interface toward the node N is to-N.
type Node struct {
	*island.Site
	path      string // of its namespace
	addresses map[*Node]string
	batch     strings.Builder
	daemons   map[string]*exec.Cmd
}

func (n *Network) node(name string, asn uint32) *Node {
	ns := Must(namespace.New())
	node := &Node{
		Site: &island.Site{
			T: n.T, Name: name, ASN: asn, Dir: filepath.Join(n.dir, name), Binary: Binary(), Frugal: true,
			Do: func(f func() error) error { return namespace.Do(ns, f) },
		},
		path: fmt.Sprintf("/proc/%d/fd/%d", os.Getpid(), ns), addresses: map[*Node]string{}, daemons: map[string]*exec.Cmd{},
	}
	n.T.Cleanup(func() { _ = ns.Close() })
	// FRR writes here after it has dropped root.
	Check(n.T, os.Mkdir(node.Dir, 0o777))
	Check(n.T, os.Chmod(node.Dir, 0o777))
	for key, value := range map[string]int{
		"ipv4/ip_forward": 1, "ipv4/conf/all/rp_filter": 0, "ipv4/conf/default/rp_filter": 0, "ipv4/conf/all/arp_notify": 1,
		"ipv6/conf/all/forwarding": 1, "ipv6/conf/default/accept_dad": 0, "ipv6/conf/default/addr_gen_mode": 1,
	} {
		node.Sysctl(key, value)
	}
	node.queue("link set lo up")
	return node
}

// Sysctl sets a key under net.
func (n *Node) Sysctl(key string, value int) {
	Check(n.T, n.Do(func() error { return os.WriteFile("/proc/sys/net/"+key, fmt.Append(nil, value), 0) }))
}

// Sh runs a command line, whose words have no quotes, and returns its standard output.
func (n *Node) Sh(format string, args ...any) string {
	n.T.Helper()
	return n.Run(strings.Fields(fmt.Sprintf(format, args...))...)
}

// Toward is the node's address on its link to another.
func (n *Node) Toward(other *Node) string { return n.addresses[other] }

// Toward6 is its global IPv6 address there.
func (n *Node) Toward6(other *Node) string { return "2001:db8::" + n.Toward(other) }

// queue keeps a command of ip for flush, which runs them all in one process.
func (n *Node) queue(format string, args ...any) { fmt.Fprintf(&n.batch, format+"\n", args...) }

func (n *Node) flush() {
	n.Run("ip", "-batch", Write(n.T, n.Dir, "ip.batch", n.batch.String()))
	n.batch.Reset()
}

func (n *Node) plug(other *Node) {
	n.queue("link add to-%s type veth peer to-%s netns %s", other.Name, n.Name, other.path)
}

func (n *Node) assign(other *Node, prefix string) {
	n.addresses[other], _, _ = strings.Cut(prefix, "/")
	n.queue("address add %s dev to-%s", prefix, other.Name)
	n.queue("link set to-%s up", other.Name)
}

func (n *Node) spawn(name string, args ...string) { n.daemons[name] = n.Spawn(name, args...) }

// Stop signals daemons all at once, and waits for their end.
func (n *Node) Stop(signal syscall.Signal, names ...string) {
	for _, name := range names {
		Check(n.T, n.daemons[name].Process.Signal(signal))
	}
	for _, name := range names {
		_ = n.daemons[name].Wait() // the signal is its exit status
		delete(n.daemons, name)
	}
}

// Start runs one of routeproof's daemons, and waits until it has come up.
func (n *Node) Start(role string) {
	n.T.Helper()
	n.awaitLog(role, func() { n.spawn(role, n.Binary, role, "run", "-c", n.Config(role)) }, "msg=ready", "is unreachable")
}

// Reload has a daemon read its file again.
func (n *Node) Reload(role string) {
	n.T.Helper()
	n.awaitLog(role, func() { Check(n.T, n.daemons[role].Process.Signal(syscall.SIGHUP)) }, "reloaded")
}

// Config is the path of a daemon's file.
func (n *Node) Config(role string) string { return filepath.Join(n.Dir, role+".toml") }

// StateDir is the path of a daemon's state.
func (n *Node) StateDir(role string) string { return filepath.Join(n.Dir, role+".state") }

// awaitLog waits until a daemon answers an action with one of some texts.
func (n *Node) awaitLog(name string, action func(), texts ...string) {
	n.T.Helper()
	before, _ := os.ReadFile(filepath.Join(n.Dir, name+".log")) // there is none before the first start
	action()
	var since string
	answered := func() bool {
		since = n.Log(name)[len(before):]
		return slices.ContainsFunc(texts, func(text string) bool { return strings.Contains(since, text) })
	}
	defer func() {
		if !answered() {
			n.T.Log(since)
		}
	}()
	Eventually(n.T, fmt.Sprintf("%q from the %s on %s", texts[0], name, n.Name), answered)
}

func (n *Node) awaitFile(name string) {
	Eventually(n.T, name+" on "+n.Name, func() bool { _, err := os.Stat(filepath.Join(n.Dir, name)); return err == nil })
}
