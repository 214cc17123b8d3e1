package exchange

import (
	"fmt"
	"os"
	"strings"
	"syscall"
	"testing"

	. "github.com/routeproof/routeproof/e2e/internal/harness"
	"github.com/routeproof/routeproof/e2e/internal/peering"
	. "github.com/routeproof/routeproof/internal/testbed/testenv"
)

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
	l := peering.New(t, 1, 2, 3, 11, 12, 13, 21, 22)
	Write(t, l.Dir, "load.txt", "as64496 10%\nas64497 40%\nas64498 10%\n")
	servers := l.StartSixpack()
	l.StartBIRD(1, "route 203.0.113.0/24 blackhole; route 198.51.100.0/25 blackhole { bgp_large_community.add((64500, 0, 64497)); bgp_community.add((64496, 7)); };", "route 2001:db8:1::/48 blackhole;")
	l.StartBIRD(3, "route 198.18.0.0/24 blackhole;", "")
	frr := func(name, conf string) {
		l.Start(2, name, fmt.Sprintf("/usr/lib/frr/%s -P 0 -f %s -i %s/%[1]s.pid -z %[3]s/zserv --vty_socket %[3]s", name, Write(t, l.Dir, name+".conf", conf), l.Dir))
	}
	frr("zebra", "log stdout errors\n")
	Eventually(t, "zebra", func() bool { _, err := os.Stat(l.Dir + "/zserv"); return err == nil })
	frr("bgpd", frrMember)
	birdc := func(n int, command string) string { return fmt.Sprintf("birdc -s %s/bird%d.ctl %s", l.Dir, n, command) }

	// Routes reach the kernels with their own next hops, their own paths, and no trace of who else got them.
	l.AwaitOutput(3, "ip route", "198.51.100.0/25 via 192.0.2.1 ")
	l.AwaitOutput(3, "ip route", "198.51.100.128/25 via 192.0.2.2 ")
	l.AwaitOutput(3, "ip route", "203.0.113.0/24 via 192.0.2.1 ")
	l.AwaitOutput(2, "ip route show 198.18.0.0/24", "via 192.0.2.3 ")
	l.AwaitOutput(3, birdc(3, "show route all table master6"), "BGP.next_hop: 2001:db8::1")
	l.AwaitOutput(1, birdc(1, "show route 203.0.113.0/24"), "via 192.0.2.2 ")
	if got := l.Run(3, birdc(3, "show route all")); !strings.Contains(got, "BGP.as_path: 64496\n") || !strings.Contains(got, "(64496,7)") || strings.Contains(got, "64500") || strings.Contains(got, "(0,") {
		t.Errorf("AS64498 has\n%s", got)
	}

	Write(t, l.Dir, "load.txt", "as64496 90%\nas64497 40%\nas64498 10%\n")
	l.AwaitOutput(3, "ip route", "203.0.113.0/24 via 192.0.2.2 ")

	// A server is killed. Meanwhile one router changes its routes.
	Check(t, servers[1].Process.Signal(syscall.SIGKILL))
	Eventually(t, "the loss", func() bool { return strings.Contains(l.Log("server1"), "lost the other server") })
	Write(t, l.Dir, "bird3.conf", strings.Replace(string(Must(os.ReadFile(l.Dir+"/bird3.conf"))), "198.18.0.0/24", "203.0.113.0/24", 1))
	l.Run(3, birdc(3, "configure"))
	l.Start(22, "server2", "routeproof sixpack server -c server2.toml")
	// With ADD-PATH, AS64496 now has two routes.
	l.AwaitOutput(1, birdc(1, "show route 203.0.113.0/24"), "via 192.0.2.3 ")
	l.AwaitOutput(1, birdc(1, "show route 203.0.113.0/24"), "via 192.0.2.2 ")
	Eventually(t, "the withdrawal", func() bool { return l.Run(2, "ip route show 198.18.0.0/24") == "" })

	for router, c := range map[string]struct{ heard, never string }{
		"bird1": {"198.18.0.0/24", "198.51.100.128/25"}, "bgpd": {"198.18.0.0/24", "198.51.100.0/25"}, "bird3": {"added [best] 198.51.100.0/25", "removed [sole] 198.51.100"},
	} {
		if log := l.Log(router); !strings.Contains(log, c.heard) || strings.Contains(log, c.never) {
			t.Errorf("the log of %s must have %q, and never %q", router, c.heard, c.never)
		}
	}

	// An unchanged route is sent again only when the router asks.
	repeated := func() bool { return strings.Contains(l.Log("bird3"), "ignored 198.51.100.0/25") }
	if repeated() {
		t.Error("the resynchronization repeated a route")
	}
	l.Run(3, birdc(3, "reload in exchange"))
	Eventually(t, "a route refresh", repeated)
}
