// Package peering runs SIXPACK beside real routers, in network namespaces.
package peering

import (
	"cmp"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/vishvananda/netlink"
	"github.com/vishvananda/netns"

	. "github.com/routeproof/routeproof/e2e/internal/harness"
	"github.com/routeproof/routeproof/internal/sys/namespace"
	. "github.com/routeproof/routeproof/internal/testbed/testenv"
)

// MetricsAddress is where each daemon serves metrics, on its own host.
const MetricsAddress = "127.0.0.1:8181"

// A LAN is a bridge, with a namespace for each host:
//
//	.1 BIRD, AS64496 ── .11 its proxy ─┐
//	.2 FRR,  AS64497 ── .12 its proxy ─┼─ .21 server 1 ── .22 server 2
//	.3 BIRD, AS64498 ── .13 its proxy ─┘
type LAN struct {
	t     *testing.T
	Dir   string
	hosts map[int]netns.NsHandle
	// Binaries names, by host, another routeproof than the one under test.
	Binaries map[int]string
}

func New(t *testing.T, hosts ...int) *LAN {
	l := &LAN{t: t, Dir: OpenDir(t), hosts: map[int]netns.NsHandle{}}
	for _, n := range append([]int{0}, hosts...) {
		ns := Must(namespace.New())
		t.Cleanup(func() { _ = ns.Close() })
		if l.hosts[n] = ns; n == 0 {
			l.Run(0, "ip link add lan up type bridge")
			continue
		}
		Check(t, l.Do(0, func() error {
			veth := netlink.NewVeth(netlink.NewLinkAttrs())
			veth.Name, veth.PeerName, veth.PeerNamespace = fmt.Sprint("port", n), "lan", netlink.NsFd(ns)
			return netlink.LinkAdd(veth)
		}))
		l.Run(0, fmt.Sprintf("ip link set port%d up master lan", n))
		l.Run(n, "ip -batch "+Write(t, l.Dir, "batch", fmt.Sprintf("link set lo up\nlink set lan up\naddr add 192.0.2.%d/24 dev lan\naddr add 2001:db8::%[1]d/64 dev lan nodad\n", n)))
	}
	return l
}

// Do calls a function in a host's namespace.
func (l *LAN) Do(host int, f func() error) error { return namespace.Do(l.hosts[host], f) }

func (l *LAN) Run(host int, line string) string {
	var out []byte
	if err := l.Do(host, func() (err error) {
		words := strings.Fields(line)
		out, err = exec.Command(words[0], words[1:]...).CombinedOutput()
		return err
	}); err != nil {
		l.t.Fatalf("%s: %v\n%s", line, err, out)
	}
	return string(out)
}

// Start runs a daemon until the test ends, with its output in NAME.log.
func (l *LAN) Start(host int, name, line string) *exec.Cmd {
	words, log := strings.Fields(line), Must(os.OpenFile(filepath.Join(l.Dir, name+".log"), os.O_CREATE|os.O_WRONLY|os.O_APPEND, 0o666))
	defer log.Close()
	if words[0] == "routeproof" {
		words[0] = cmp.Or(l.Binaries[host], Binary())
	}
	cmd := exec.Command(words[0], words[1:]...)
	cmd.Dir, cmd.Stdout, cmd.Stderr = l.Dir, log, log
	Check(l.t, l.Do(host, cmd.Start))
	l.t.Cleanup(func() {
		if _, _ = cmd.Process.Kill(), cmd.Wait(); l.t.Failed() {
			l.t.Logf("%s:\n%s", name, l.Log(name))
		}
	})
	return cmd
}

func (l *LAN) Log(name string) string {
	return string(Must(os.ReadFile(filepath.Join(l.Dir, name+".log"))))
}

// Pin makes a daemon's key, unless it has one, and returns its pin.
func (l *LAN) Pin(name string) string {
	return strings.TrimSpace(string(Must(exec.Command("routeproof", "sixpack", "keygen", filepath.Join(l.Dir, name+".key")).Output())))
}

func (l *LAN) AwaitOutput(host int, line, want string) {
	l.t.Helper()
	Eventually(l.t, fmt.Sprintf("%q in %q on host %d", want, line, host), func() bool { return strings.Contains(l.Run(host, line), want) })
}

func (l *LAN) StartSixpack() (servers [2]*exec.Cmd) {
	roster, pins := "", [2]string{l.Pin("server1"), l.Pin("server2")}
	for i, extra := range []string{`mode = "all"`, "", ""} {
		name, password := fmt.Sprint("proxy", i+1), "a-shared-secret"
		roster += fmt.Sprintf("[[member]]\nasn = %d\npin = %q\naddresses = [\"192.0.2.%d\", \"2001:db8::%[3]d\"]\n", 64496+i, l.Pin(name), i+1)
		l.Start(11+i, name, "routeproof sixpack member -c "+Write(l.t, l.Dir, name+".toml", fmt.Sprintf(`role = "sixpack-member"
asn = %d
exchange_asn = 64500
metrics_listen = "`+MetricsAddress+`"
%s
server1 = {address = "192.0.2.21", pin = %q}
server2 = {address = "2001:db8::22", pin = %q}
router = [{address = "192.0.2.%d", key = "%s.key", password = %q}]`, 64496+i, extra, pins[0], pins[1], i+1, name, password)))
	}
	for i, extra := range []string{`port_load = {file = "load.txt", interval = "200ms"}`, ""} {
		name := fmt.Sprint("server", i+1)
		servers[i] = l.Start(21+i, name, "routeproof sixpack server -c "+Write(l.t, l.Dir, name+".toml", fmt.Sprintf(`role = "sixpack-server"
number = %d
metrics_listen = "`+MetricsAddress+`"
key = "%s.key"
peer = {address = "192.0.2.21", pin = %q}
%s
%s`, i+1, name, pins[1-i], extra, roster)))
	}
	for i := range 3 {
		Eventually(l.t, "a proxy", func() bool { return strings.Contains(l.Log(fmt.Sprint("proxy", i+1)), "msg=ready") })
	}
	return servers
}

func (l *LAN) StartBIRD(n int, routes4, routes6 string) {
	name := fmt.Sprint("bird", n)
	l.Start(n, name, "bird -f -s "+name+".ctl -c "+Write(l.t, l.Dir, name+".conf", fmt.Sprintf(`log stderr all;
router id 192.0.2.%d;
protocol device {}
protocol kernel { ipv4 { export where source = RTS_BGP; }; }
protocol static { ipv4; %[3]s }
protocol static { ipv6; %[4]s }
protocol bgp exchange {
	local 192.0.2.%[1]d as %[2]d; neighbor 192.0.2.1%[1]d as 64500; password "a-shared-secret";
	connect delay time 1; connect retry time 1; debug { routes };
	ipv4 { import all; export where source = RTS_STATIC; add paths rx; };
	ipv6 { import all; export where source = RTS_STATIC; };
}`, n, 64495+n, routes4, routes6)))
}
