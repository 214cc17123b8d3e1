package feed

import (
	"fmt"
	"net/netip"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/routeproof/routeproof/internal/bgp/routing"
	"github.com/routeproof/routeproof/internal/ops/config"
	. "github.com/routeproof/routeproof/internal/testbed/testenv"
)

// birdUpstream takes a number, a link-local address, and commands that lengthen the path.
const birdUpstream = `router id 203.0.113.%[1]d; protocol device {}
protocol static { ipv4; route 198.51.100.0/24 blackhole; }
protocol static { ipv6; route 2001:db8:100::/48 blackhole; }
filter announced { bgp_path.prepend(64499); %[3]s accept; }
protocol bgp customer { local %[2]s as 6450%[1]d; neighbor fe80::a%[1]d as 64496; interface "customer"; connect delay time 1; connect retry time 1; error wait time 1,1;
  ipv4 { import none; export filter announced; extended next hop on; }; ipv6 { import none; export filter announced; }; }
`

const birdRouter = `router id 192.0.2.1; protocol device {}
protocol kernel { ipv4 { export all; }; }
protocol kernel { ipv6 { export all; }; }
template bgp up { local as 64496; passive on; ipv4 { import all; export none; extended next hop on; }; ipv6 { import all; export none; }; }
protocol bgp up1 from up { neighbor %s as 64501; interface "up1"; }
protocol bgp up2 from up { neighbor %s as 64502; interface "up2"; }
protocol bgp routeproof { local 192.0.2.1 as 64496; neighbor 192.0.2.254 as 64496; passive on;
  ipv4 { import none; export all; %s }; ipv6 { import none; export all; %s }; }
`

const frrRouter = `router bgp 64496
 bgp router-id 192.0.2.1
 no bgp ebgp-requires-policy
 neighbor up peer-group
 neighbor up remote-as external
 neighbor up capability extended-nexthop
 neighbor up1 interface peer-group up
 neighbor up2 interface peer-group up
 neighbor 192.0.2.254 remote-as 64496
 neighbor 192.0.2.254 passive
 address-family ipv6 unicast
  neighbor up activate
  neighbor 192.0.2.254 activate
 exit-address-family
`

const (
	// FRR 8.4's post-policy view leaves out the first routes of an unnumbered peer.
	frrBMP = ` address-family ipv4 unicast
  neighbor up soft-reconfiguration inbound
 address-family ipv6 unicast
  neighbor up soft-reconfiguration inbound
 exit-address-family
 bmp targets routeproof
  bmp monitor ipv4 unicast pre-policy
  bmp monitor ipv6 unicast pre-policy
  bmp connect 127.0.0.1 port 11019 min-retry 100 max-retry 1000
`
	frrAllPaths = ` address-family ipv4 unicast
  neighbor 192.0.2.254 addpath-tx-all-paths
 address-family ipv6 unicast
  neighbor 192.0.2.254 addpath-tx-all-paths
 exit-address-family
`
	birdNextHops = "add paths tx; extended next hop on; next hop keep;"
)

// newUnnumbered returns a router with two upstreams, of which the first has the shorter path.
func newUnnumbered(t *testing.T, dir string, addresses [2]string) node {
	router := newNode(t)
	router.sh("ip address add 192.0.2.1/32 dev lo; ip route add local 192.0.2.254 dev lo; sysctl -qw net.ipv6.conf.all.forwarding=1 net.ipv6.conf.default.addr_gen_mode=1")
	for i, address := range addresses {
		up, n := newNode(t), i+1
		router.sh(fmt.Sprintf("ip link add up%[1]d type veth peer name customer address 02:00:00:00:00:0%[1]d netns %s; ip address add fe80::a%[1]d/64 dev up%[1]d; ip link set up%[1]d up", n, up.path()))
		up.sh("ip link set customer addrgenmode none; ip address add " + address + "/64 dev customer; ip link set customer up; sysctl -qw net.ipv6.conf.all.forwarding=1")
		conf := fmt.Sprintf(birdUpstream, n, address, strings.Repeat("bgp_path.prepend(64510);", i)) + `protocol radv { interface "customer" { max ra interval 4; default lifetime 0; }; }`
		up.daemon(fmt.Sprintf("bird -f -c %s -s %s/up%d.ctl", save(t, dir, fmt.Sprint("up", n), conf), dir, n))
	}
	return router
}

func save(t *testing.T, dir, name, text string) string {
	Check(t, os.WriteFile(filepath.Join(dir, name), []byte(text), 0o644))
	return filepath.Join(dir, name)
}

func TestUnnumberedUplinksOfRealRouters(t *testing.T) {
	const best, backup, unknown = "[64501 64499]", "[64502 64510 64499]", "[]"
	distinct, same := [2]string{"fe80::1", "fe80::2"}, [2]string{"fe80::1", "fe80::1"}
	for name, c := range map[string]struct {
		addresses [2]string
		feed      config.Word
		conf      string
		routes    int
		want      [3]string // through each upstream, and through the second once the first has gone
	}{
		"FRR, BMP":              {distinct, BMP, frrBMP, 4, [3]string{best, backup, backup}},
		"FRR, BMP, one address": {same, BMP, frrBMP, 4, [3]string{best, backup, backup}},
		"FRR, best path":        {same, BGP, "", 2, [3]string{best, unknown, backup}},
		"FRR, all paths":        {distinct, BGP, frrAllPaths, 4, [3]string{unknown, unknown, backup}},
		"BIRD, best path":       {same, BGP, "", 2, [3]string{best, unknown, backup}},
		"BIRD, all paths":       {distinct, BGP, "add paths tx;", 4, [3]string{unknown, unknown, backup}},
		"BIRD, next hops":       {distinct, BGP, birdNextHops, 4, [3]string{best, backup, backup}},
		"BIRD, one address":     {same, BGP, birdNextHops, 4, [3]string{unknown, unknown, unknown}},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			Tools(t, "bird", "birdc", "/usr/lib/frr/zebra", "/usr/lib/frr/bgpd")
			dir := Must(os.MkdirTemp("", "routers")) //nolint:usetesting // FRR drops its privileges, and a socket's path must be short
			t.Cleanup(func() { Check(t, os.RemoveAll(dir)) })
			Check(t, os.Chmod(dir, 0o777))
			router, b := newUnnumbered(t, dir, c.addresses), newBench(t)
			b.run(NewKernel(254, b.batches, quiet), router.in)
			if strings.HasPrefix(name, "FRR") {
				common := fmt.Sprintf(" -P 0 -z %s/zserv --vty_socket %[1]s -i %[1]s/", dir)
				router.daemon("/usr/lib/frr/zebra -f " + save(t, dir, "zebra", "") + common + "zebra.pid")
				b.until("<nil>", func() string { _, err := os.Stat(dir + "/zserv"); return fmt.Sprint(err) })
				router.daemon("/usr/lib/frr/bgpd -M bmp -f " + save(t, dir, "bgpd", frrRouter+c.conf) + common + "bgpd.pid")
			} else {
				router.daemon("bird -f -s " + dir + "/ctl -c " + save(t, dir, "bird", fmt.Sprintf(birdRouter, c.addresses[0], c.addresses[1], c.conf, c.conf)))
			}
			feeds := []Config{{Type: BMP, Allow: []config.Prefix{{Prefix: netip.MustParsePrefix("127.0.0.1/32")}}}}
			if c.feed == BGP {
				feeds[0] = Config{Type: BGP, Peer: config.Addr{Addr: netip.MustParseAddr("192.0.2.1")}, LocalAddress: config.Addr{Addr: netip.MustParseAddr("192.0.2.254")}}
			}
			var checker config.Checker
			Validate(&checker, feeds, 64496)
			Check(t, checker.Err())
			b.run(New(feeds[0], routing.FirstFeed, b.batches, quiet), router.in)

			want := func(via string, routes int, planned, first, second string) {
				t.Helper()
				b.awaitLegs(prefix, via)
				b.until(fmt.Sprint(routes), func() string { n, _ := b.table.Routes(routing.FirstFeed); return fmt.Sprint(n) })
				b.until(strings.Repeat(planned+first+second+" ", 2), func() (got string) {
					for _, p := range []netip.Prefix{prefix, netip.MustParsePrefix("2001:db8:100::/48")} {
						for _, leg := range b.choices[p].Legs {
							got += crossed(leg)
						}
						for _, n := range []byte{1, 2} {
							got += crossed(b.table.ChooseVia(p, routing.Exit{Link: fmt.Sprint("up", n), MAC: [6]byte{2, 5: n}}).Legs[0])
						}
						got += " "
					}
					return got
				})
			}
			want(c.addresses[0]+" on up1", c.routes, c.want[0], c.want[0], c.want[1])
			router.sh("birdc -s " + dir + "/up1.ctl disable customer")
			want(c.addresses[1]+" on up2", 2, c.want[2], unknown, c.want[2])
		})
	}
}
