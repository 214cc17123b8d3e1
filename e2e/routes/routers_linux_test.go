package routes

import (
	"fmt"
	"os"
	"strings"
	"testing"
	"time"

	. "github.com/routeproof/routeproof/e2e/internal/harness"
	"github.com/routeproof/routeproof/internal/ops/status"
	"github.com/routeproof/routeproof/internal/testbed/lab"
	. "github.com/routeproof/routeproof/internal/testbed/testenv"
)

// upstream is BIRD on e, which announces the lab's prefix to v.
type upstream struct {
	l   *Lab
	dir string
}

func (u upstream) configure(path ...uint32) string {
	prepends := ""
	for _, asn := range path {
		prepends = fmt.Sprintf("bgp_path.prepend(%d); ", asn) + prepends
	}
	return Write(u.l.T, u.dir, "e.conf", `log stderr all;
router id 198.18.1.2;
protocol device {}
protocol static { ipv4; route 198.19.0.0/24 blackhole; }
protocol bgp v {
	local 198.18.1.2 as 64497; neighbor 198.18.1.1 as 64496;
	connect delay time 1; connect retry time 1; error wait time 1, 2;
	ipv4 { import none; export filter { `+prepends+`accept; }; };
}`)
}

func (u upstream) control(command string) {
	u.l.Run("lab exec e -- birdc -s " + u.dir + "/e.ctl " + command)
}

func (u upstream) announce(path ...uint32) {
	u.configure(path...)
	u.control("configure")
}

const (
	bgpFeed = `
[[feed]]
type = "bgp"
peer = "198.18.1.1"
local_address = "198.18.7.2"
password = "a-shared-secret"
hold_time = "6s"
`
	bmpFeed = `
[[feed]]
type = "bmp"
allow = ["127.0.0.1"]
`
	frrBase = `log stdout informational
router bgp 64496
 bgp router-id 198.18.1.1
 no bgp ebgp-requires-policy
 neighbor 198.18.1.2 remote-as 64497
 neighbor 198.18.1.2 timers connect 1
 neighbor 198.18.1.2 advertisement-interval 0
`
	frrBGP = ` neighbor 198.18.7.2 remote-as 64496
 neighbor 198.18.7.2 passive
 neighbor 198.18.7.2 password a-shared-secret
 address-family ipv4 unicast
  neighbor 198.18.7.2 addpath-tx-all-paths
 exit-address-family
`
	frrBMP = ` bmp targets routeproof
  bmp monitor ipv4 unicast post-policy
  bmp connect 127.0.0.1 port 11019 min-retry 100 max-retry 1000
`
	birdOnV = `log stderr all;
router id 198.18.1.1;
protocol device {}
protocol kernel { ipv4 { export all; }; }
protocol bgp e { local 198.18.1.1 as 64496; neighbor 198.18.1.2 as 64497; connect delay time 1; error wait time 1, 2; ipv4 { import all; export none; }; }
protocol bgp routeproof {
	local 198.18.1.1 as 64496; neighbor 198.18.7.2 as 64496; passive on; password "a-shared-secret";
	ipv4 { import none; export all; add paths tx; };
}`
)

func startFRR(l *Lab, dir, conf string) (stop func()) {
	Tools(l.T, "/usr/lib/frr/zebra", "/usr/lib/frr/bgpd")
	common := func(name, conf string) string {
		return fmt.Sprintf("/usr/lib/frr/%s -P 0 -f %s -i %s/%[1]s.pid -z %[3]s/zserv --vty_socket %[3]s", name, Write(l.T, dir, name+".conf", conf), dir)
	}
	l.Daemon("v", common("zebra", "log stdout errors\n"))
	Eventually(l.T, "zebra", func() bool { _, err := os.Stat(dir + "/zserv"); return err == nil })
	return l.Daemon("v", common("bgpd", frrBase+conf)+" -M bmp")
}

func TestAnnouncedRerouteIsQuietAndUnannouncedAlerts(t *testing.T) {
	t.Parallel()
	for name, c := range map[string]struct {
		feed   string
		router func(l *Lab, dir string) (stop func())
	}{
		"FRR over BMP": {bmpFeed, func(l *Lab, dir string) func() { return startFRR(l, dir, frrBMP) }},
		"FRR over BGP": {bgpFeed, func(l *Lab, dir string) func() { return startFRR(l, dir, frrBGP) }},
		"BIRD over BGP": {bgpFeed, func(l *Lab, dir string) func() {
			return l.Daemon("v", "bird -f -s "+dir+"/v.ctl -c "+Write(l.T, dir, "v.conf", birdOnV))
		}},
	} {
		t.Run(name, func(t *testing.T) {
			l := StartLab(t, 1, lab.Settings{Traffic: true, Dynamic: true, Tables: c.feed})
			Tools(t, "bird", "birdc", "ip")
			dir := OpenDir(t)
			// An address that the verifier can use, and that the router does not know as its own.
			l.Run("lab exec v -- ip route add local 198.18.7.2 dev lo")
			e := upstream{l, dir}
			l.Daemon("e", "bird -f -s "+dir+"/e.ctl -c "+e.configure(ASR, ASR, ASP))
			stopRouter := c.router(l, dir)
			verified := func(provers int) {
				t.Helper()
				l.Await(45*time.Second, fmt.Sprint("ok with ", provers, " provers"), func(r status.Route) bool { return r.State == status.OK && len(r.Provers) == provers })
			}
			verified(3)
			if routes := l.Run("lab exec v -- ip route show 198.19.0.0/24"); !strings.Contains(routes, "via 198.18.1.2") {
				t.Errorf("the router installed %q", routes)
			}

			// The packets move first, as they do in a real network.
			l.Run("lab fault divert")
			time.Sleep(time.Second)
			e.announce(lab.ASN["x"], ASP+100)
			verified(1)
			e.control("restart v")
			e.announce(ASR, ASP)
			l.Run("lab fault none")
			verified(3)
			if l.WantNoAlert(); l.CLIStatus().Voided["route_change"] == 0 {
				t.Error("no probe in flight was voided")
			}

			l.Run("lab fault divert")
			l.AwaitFault(status.Loss, ASE, ASR)
			l.AwaitLog("kind=route_fault")

			stopRouter()
			l.AwaitLog("kind=feed_down")
			if s := l.CLIStatus(); len(s.Routes) > 0 || len(s.Alerts) != 2 {
				t.Errorf("without a feed, no route is verified and no alert is cleared: %+v", s)
			}
		})
	}
}

func TestWrongMD5PasswordIsAFeedThatIsDown(t *testing.T) {
	l := StartLab(t, 1, lab.Settings{Dynamic: true, Tables: strings.Replace(bgpFeed, "a-shared-secret", "hunter2", 1)})
	Tools(t, "bird", "ip")
	dir := OpenDir(t)
	l.Run("lab exec v -- ip route add local 198.18.7.2 dev lo")
	l.Daemon("v", "bird -f -s "+dir+"/v.ctl -c "+Write(t, dir, "v.conf", birdOnV))
	l.AwaitLog("(timed out); check that the router has us as a neighbour, with the same password")
	if strings.Contains(l.Log("v", "verifier")+l.Run("lab status --json"), "hunter2") {
		t.Error("the password shows")
	}
}
