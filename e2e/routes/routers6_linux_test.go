package routes

import (
	"slices"
	"strings"
	"testing"

	. "github.com/routeproof/routeproof/e2e/internal/harness"
	"github.com/routeproof/routeproof/internal/ops/status"
	"github.com/routeproof/routeproof/internal/testbed/lab"
	. "github.com/routeproof/routeproof/internal/testbed/testenv"
)

const (
	birdOnE6 = `log stderr all;
router id 198.18.1.2;
protocol device {}
protocol static { ipv6; route 2001:db8:19::/48 blackhole; }
protocol bgp v {
	local 2001:db8:18:1::2 as 64497; neighbor 2001:db8:18:1::1 as 64496;
	connect delay time 1; connect retry time 1; error wait time 1, 2;
	ipv6 { import none; export filter { bgp_path.prepend(64499); bgp_path.prepend(64498); accept; }; };
}`
	frr6 = ` neighbor 2001:db8:18:1::2 remote-as 64497
 neighbor 2001:db8:18:1::2 timers connect 1
 neighbor 2001:db8:18:7::2 remote-as 64496
 neighbor 2001:db8:18:7::2 passive
 neighbor 2001:db8:18:7::2 password a-shared-secret
 address-family ipv6 unicast
  neighbor 2001:db8:18:1::2 activate
  neighbor 2001:db8:18:7::2 activate
  neighbor 2001:db8:18:7::2 addpath-tx-all-paths
 exit-address-family
`
	bgpFeed6 = `
[[feed]]
type = "bgp"
peer = "2001:db8:18:1::1"
local_address = "2001:db8:18:7::2"
password = "a-shared-secret"

[[carrier]]
prefix = "2001:db8::/32"
type = "flow-label"
`
)

// FRR gives the kernel its neighbour's link-local address, and the verifier the global one.
func TestIPv6RouteFromBGPOverIPv6(t *testing.T) {
	l := StartLab(t, 1, lab.Settings{Traffic: true, IPv6: true, Dynamic: true, Tables: bgpFeed6})
	Tools(t, "bird", "ip")
	dir := OpenDir(t)
	l.Run("lab exec v -- ip route add local 2001:db8:18:7::2 dev lo")
	l.Daemon("e", "bird -f -s "+dir+"/e.ctl -c "+Write(t, dir, "e.conf", birdOnE6))
	startFRR(l, dir, frr6)
	var r status.Route
	await := func(state status.State) {
		Eventually(t, "a route that is "+string(state), func() bool {
			for _, r = range Must(l.Status(t.Context())).Routes {
				if r.Prefix == lab.Prefix6 && r.State == state {
					return true
				}
			}
			return false
		})
	}
	await(status.OK)
	if route := l.Run("lab exec v -- ip -6 route show " + lab.Prefix6.String()); len(r.Provers) != 3 || !strings.Contains(route, "via fe80:") {
		t.Errorf("%d provers answer, and the router installed %q", len(r.Provers), route)
	}
	l.Run("lab fault divert")
	if await(status.Faulty); !slices.Equal(r.Suspects, []uint32{ASE, ASR}) {
		t.Errorf("suspects %v", r.Suspects)
	}
}
