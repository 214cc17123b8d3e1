package exchange

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"github.com/vishvananda/netlink"
	"github.com/vishvananda/netns"

	. "github.com/routeproof/routeproof/e2e/internal/harness"
	"github.com/routeproof/routeproof/internal/sys/namespace"
	. "github.com/routeproof/routeproof/internal/testbed/testenv"
)

// A peeringLAN is a bridge, with a namespace for each host:
//
//	.1 BIRD, AS64496 ── .11 its proxy ─┐
//	.2 FRR,  AS64497 ── .12 its proxy ─┼─ .21 server 1 ── .22 server 2
//	.3 BIRD, AS64498 ── .13 its proxy ─┘
type peeringLAN struct {
	t     *testing.T
	dir   string
	hosts map[int]netns.NsHandle
}

func newPeeringLAN(t *testing.T, hosts ...int) *peeringLAN {
	l := &peeringLAN{t, OpenDir(t), map[int]netns.NsHandle{}}
	for _, n := range append([]int{0}, hosts...) {
		ns := Must(namespace.New())
		t.Cleanup(func() { _ = ns.Close() })
		if l.hosts[n] = ns; n == 0 {
			l.run(0, "ip link add lan up type bridge")
			continue
		}
		Check(t, namespace.Do(l.hosts[0], func() error {
			veth := netlink.NewVeth(netlink.NewLinkAttrs())
			veth.Name, veth.PeerName, veth.PeerNamespace = fmt.Sprint("port", n), "lan", netlink.NsFd(ns)
			return netlink.LinkAdd(veth)
		}))
		l.run(0, fmt.Sprintf("ip link set port%d up master lan", n))
		l.run(n, "ip -batch "+Write(t, l.dir, "batch", fmt.Sprintf("link set lo up\nlink set lan up\naddr add 192.0.2.%d/24 dev lan\naddr add 2001:db8::%[1]d/64 dev lan nodad\n", n)))
	}
	return l
}

func (l *peeringLAN) run(host int, line string) string {
	var out []byte
	if err := namespace.Do(l.hosts[host], func() (err error) {
		words := strings.Fields(line)
		out, err = exec.Command(words[0], words[1:]...).CombinedOutput()
		return err
	}); err != nil {
		l.t.Fatalf("%s: %v\n%s", line, err, out)
	}
	return string(out)
}

// start runs a daemon until the test ends, with its output in NAME.log.
func (l *peeringLAN) start(host int, name, line string) *exec.Cmd {
	words, log := strings.Fields(line), Must(os.OpenFile(filepath.Join(l.dir, name+".log"), os.O_CREATE|os.O_WRONLY|os.O_APPEND, 0o666))
	defer log.Close()
	cmd := exec.Command(words[0], words[1:]...)
	cmd.Dir, cmd.Stdout, cmd.Stderr = l.dir, log, log
	Check(l.t, namespace.Do(l.hosts[host], cmd.Start))
	l.t.Cleanup(func() {
		if _, _ = cmd.Process.Kill(), cmd.Wait(); l.t.Failed() {
			l.t.Logf("%s:\n%s", name, l.log(name))
		}
	})
	return cmd
}

func (l *peeringLAN) log(name string) string {
	return string(Must(os.ReadFile(filepath.Join(l.dir, name+".log"))))
}

func (l *peeringLAN) pin(name string) string {
	return strings.TrimSpace(string(Must(exec.Command("routeproof", "sixpack", "keygen", filepath.Join(l.dir, name+".key")).Output())))
}

func (l *peeringLAN) awaitOutput(host int, line, want string) {
	l.t.Helper()
	Eventually(l.t, fmt.Sprintf("%q in %q on host %d", want, line, host), func() bool { return strings.Contains(l.run(host, line), want) })
}

func (l *peeringLAN) startSixpack() (servers [2]*exec.Cmd) {
	roster, pins := "", [2]string{l.pin("server1"), l.pin("server2")}
	for i, extra := range []string{`mode = "all"`, "", ""} {
		name, password := fmt.Sprint("proxy", i+1), "a-shared-secret"
		roster += fmt.Sprintf("[[member]]\nasn = %d\npin = %q\naddresses = [\"192.0.2.%d\", \"2001:db8::%[3]d\"]\n", 64496+i, l.pin(name), i+1)
		l.start(11+i, name, "routeproof sixpack member -c "+Write(l.t, l.dir, name+".toml", fmt.Sprintf(`role = "sixpack-member"
asn = %d
exchange_asn = 64500
%s
server1 = {address = "192.0.2.21", pin = %q}
server2 = {address = "2001:db8::22", pin = %q}
router = [{address = "192.0.2.%d", key = "%s.key", password = %q}]`, 64496+i, extra, pins[0], pins[1], i+1, name, password)))
	}
	for i, extra := range []string{`port_load = {file = "load.txt", interval = "200ms"}`, ""} {
		name := fmt.Sprint("server", i+1)
		servers[i] = l.start(21+i, name, "routeproof sixpack server -c "+Write(l.t, l.dir, name+".toml", fmt.Sprintf(`role = "sixpack-server"
number = %d
key = "%s.key"
peer = {address = "192.0.2.21", pin = %q}
%s
%s`, i+1, name, pins[1-i], extra, roster)))
	}
	for i := range 3 {
		Eventually(l.t, "a proxy", func() bool { return strings.Contains(l.log(fmt.Sprint("proxy", i+1)), "msg=ready") })
	}
	return servers
}

func (l *peeringLAN) startBIRD(n int, routes4, routes6 string) {
	name := fmt.Sprint("bird", n)
	l.start(n, name, "bird -f -s "+name+".ctl -c "+Write(l.t, l.dir, name+".conf", fmt.Sprintf(`log stderr all;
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

const frrMember = `log stdout debugging
debug bgp updates in
route-map not-to-64496 permit 10
 set community 0:64496
router bgp 64497
 bgp router-id 192.0.2.2
 no bgp ebgp-requires-policy
 no bgp network import-check
 neighbor 192.0.2.12 remote-as 64500
 neighbor 192.0.2.12 password a-shared-secret
 neighbor 192.0.2.12 timers connect 1
 no neighbor 192.0.2.12 enforce-first-as
 address-family ipv4 unicast
  network 203.0.113.0/24
  network 198.51.100.128/25 route-map not-to-64496
  neighbor 192.0.2.12 prefix-list own out
 exit-address-family
ip prefix-list own permit 203.0.113.0/24
ip prefix-list own permit 198.51.100.128/25
`

func TestSixpackBetweenRealRouters(t *testing.T) {
	t.Parallel()
	Kernel(t)
	Tools(t, "bird", "birdc", "ip", "/usr/lib/frr/zebra", "/usr/lib/frr/bgpd")
	l := newPeeringLAN(t, 1, 2, 3, 11, 12, 13, 21, 22)
	Write(t, l.dir, "load.txt", "as64496 10%\nas64497 40%\nas64498 10%\n")
	servers := l.startSixpack()
	l.startBIRD(1, "route 203.0.113.0/24 blackhole; route 198.51.100.0/25 blackhole { bgp_large_community.add((64500, 0, 64497)); bgp_community.add((64496, 7)); };", "route 2001:db8:1::/48 blackhole;")
	l.startBIRD(3, "route 198.18.0.0/24 blackhole;", "")
	frr := func(name, conf string) {
		l.start(2, name, fmt.Sprintf("/usr/lib/frr/%s -P 0 -f %s -i %s/%[1]s.pid -z %[3]s/zserv --vty_socket %[3]s", name, Write(t, l.dir, name+".conf", conf), l.dir))
	}
	frr("zebra", "log stdout errors\n")
	Eventually(t, "zebra", func() bool { _, err := os.Stat(l.dir + "/zserv"); return err == nil })
	frr("bgpd", frrMember)
	birdc := func(n int, command string) string { return fmt.Sprintf("birdc -s %s/bird%d.ctl %s", l.dir, n, command) }

	// Routes reach the kernels with their own next hops, their own paths, and no trace of who else got them.
	l.awaitOutput(3, "ip route", "198.51.100.0/25 via 192.0.2.1 ")
	l.awaitOutput(3, "ip route", "198.51.100.128/25 via 192.0.2.2 ")
	l.awaitOutput(3, "ip route", "203.0.113.0/24 via 192.0.2.1 ")
	l.awaitOutput(2, "ip route show 198.18.0.0/24", "via 192.0.2.3 ")
	l.awaitOutput(3, birdc(3, "show route all table master6"), "BGP.next_hop: 2001:db8::1")
	l.awaitOutput(1, birdc(1, "show route 203.0.113.0/24"), "via 192.0.2.2 ")
	if got := l.run(3, birdc(3, "show route all")); !strings.Contains(got, "BGP.as_path: 64496\n") || !strings.Contains(got, "(64496,7)") || strings.Contains(got, "64500") || strings.Contains(got, "(0,") {
		t.Errorf("AS64498 has\n%s", got)
	}

	Write(t, l.dir, "load.txt", "as64496 90%\nas64497 40%\nas64498 10%\n")
	l.awaitOutput(3, "ip route", "203.0.113.0/24 via 192.0.2.2 ")

	// A server is killed. Meanwhile one router changes its routes.
	Check(t, servers[1].Process.Signal(syscall.SIGKILL))
	Eventually(t, "the loss", func() bool { return strings.Contains(l.log("server1"), "lost the other server") })
	Write(t, l.dir, "bird3.conf", strings.Replace(string(Must(os.ReadFile(l.dir+"/bird3.conf"))), "198.18.0.0/24", "203.0.113.0/24", 1))
	l.run(3, birdc(3, "configure"))
	l.start(22, "server2", "routeproof sixpack server -c server2.toml")
	// With ADD-PATH, AS64496 now has two routes.
	l.awaitOutput(1, birdc(1, "show route 203.0.113.0/24"), "via 192.0.2.3 ")
	l.awaitOutput(1, birdc(1, "show route 203.0.113.0/24"), "via 192.0.2.2 ")
	Eventually(t, "the withdrawal", func() bool { return l.run(2, "ip route show 198.18.0.0/24") == "" })

	for router, c := range map[string]struct{ heard, never string }{
		"bird1": {"198.18.0.0/24", "198.51.100.128/25"}, "bgpd": {"198.18.0.0/24", "198.51.100.0/25"}, "bird3": {"added [best] 198.51.100.0/25", "removed [sole] 198.51.100"},
	} {
		if log := l.log(router); !strings.Contains(log, c.heard) || strings.Contains(log, c.never) {
			t.Errorf("the log of %s must have %q, and never %q", router, c.heard, c.never)
		}
	}

	// An unchanged route is sent again only when the router asks.
	repeated := func() bool { return strings.Contains(l.log("bird3"), "ignored 198.51.100.0/25") }
	if repeated() {
		t.Error("the resynchronization repeated a route")
	}
	l.run(3, birdc(3, "reload in exchange"))
	Eventually(t, "a route refresh", repeated)
}
