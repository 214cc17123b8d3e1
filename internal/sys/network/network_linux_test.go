package network

import (
	"fmt"
	"net"
	"net/netip"
	"os/exec"
	"strings"
	"testing"

	"github.com/routeproof/routeproof/internal/sys/namespace"
	. "github.com/routeproof/routeproof/internal/testbed/testenv"
)

// onRouter runs test in a namespace of its own, with the links in, up1 and up2. sh runs a script there.
func onRouter(t *testing.T, test func(sh func(string))) {
	Kernel(t)
	Tools(t, "ip")
	ns := Must(namespace.New())
	defer ns.Close()
	sh := func(script string) {
		if out, err := exec.CommandContext(t.Context(), "sh", "-ec", script).CombinedOutput(); err != nil {
			t.Errorf("%s: %v\n%s", script, err, out)
		}
	}
	Check(t, namespace.Do(ns, func() error {
		sh(`ip link set lo up; echo 0 >/proc/sys/net/ipv4/ip_forward; echo 0 >/proc/sys/net/ipv6/conf/all/forwarding
			for i in in up1 up2; do ip link add $i type veth peer name far-$i; ip link set $i up; ip link set far-$i up; done
			ip address add 192.0.2.1/25 dev up1; ip address add 192.0.2.129/25 dev up2`)
		test(sh)
		return nil
	}))
}

func TestForwards(t *testing.T) {
	for script, want := range map[string]bool{
		"true": false,
		"echo 1 >/proc/sys/net/ipv4/conf/in/forwarding":                                                        false,
		"echo 1 >/proc/sys/net/ipv4/ip_forward":                                                                true,
		"echo 1 >/proc/sys/net/ipv6/conf/all/forwarding":                                                       true,
		"ip link add sw type bridge; ip link set up1 master sw":                                                false,
		"ip link add sw type bridge; ip link set up1 master sw; ip link set in master sw":                      true,
		"ip link add sw type bridge; ip link set up1 master sw; echo 1 >/proc/sys/net/ipv4/conf/sw/forwarding": true,
		"ip link add link up1 name above type macvlan; echo 1 >/proc/sys/net/ipv4/conf/above/forwarding":       true,
	} {
		onRouter(t, func(sh func(string)) {
			if sh(script); Forwards("up1") != want {
				t.Errorf("after %q, want %v", script, want)
			}
		})
	}
}

func TestNextHops(t *testing.T) {
	const objects = "echo 0 >/proc/sys/net/ipv4/nexthop_compat_mode; ip nexthop add id 1 via 192.0.2.2 dev up1; ip nexthop add id 2 via 192.0.2.130 dev up2; ip nexthop add id 3 group 1/2; "
	for script, want := range map[string]string{
		"true":                                   "[]",
		"ip route add blackhole 198.51.100.0/24": "[]",
		"ip route add default via 192.0.2.2; ip route add default via 192.0.2.130 metric 9": "[{up1 192.0.2.2}]",
		"ip route add 198.51.100.0/24 dev up2":                                              "[{up2 invalid IP}]",
		"ip route add 198.51.100.0/24 via inet6 fe80::1 dev up2":                            "[{up2 fe80::1}]",
		"ip route add default nexthop via 192.0.2.2 nexthop via 192.0.2.130":                "[{up1 192.0.2.2} {up2 192.0.2.130}]",
		objects + "ip route add default nhid 2":                                             "[{up2 192.0.2.130}]",
		objects + "ip route add default nhid 3":                                             "[{up1 192.0.2.2} {up2 192.0.2.130}]",
	} {
		onRouter(t, func(sh func(string)) {
			sh(script)
			if got := fmt.Sprint(NextHops(netip.MustParsePrefix("198.51.100.0/24"))); got != want {
				t.Errorf("after %q: %s, want %s", script, got, want)
			}
		})
	}
}

func TestCheckReturnAddress(t *testing.T) {
	const backup = "ip route add default via 192.0.2.130 table 7; "
	check := func(after, want string) {
		err := CheckReturnAddress(netip.MustParseAddr("192.0.2.1"), []string{"i*"})
		if (err == nil) != (want == "") || !strings.Contains(fmt.Sprint(err), want) {
			t.Errorf("after %q: %v, want %q", after, err, want)
		}
	}
	for script, want := range map[string]string{
		"true": "",
		"ip address add 10.0.0.1/30 dev in; ip route add 10.1.0.0/16 via 10.0.0.2":              "",
		backup + "ip address add 192.0.2.1/32 dev lo":                                           "",
		backup + "ip address add 10.0.0.1/24 dev in":                                            "is on up1, one of several uplinks (up1, up2), so no route can be verified while that link is down; take an address",
		backup + "ip address add 203.0.113.1/25 dev in":                                         "make 203.0.113.1 (on in) the return address",
		backup + "ip address add 203.0.113.1/25 dev in; ip address add 203.0.113.200/32 dev lo": "make 203.0.113.200 (on lo) the return address",
		"ip address add 198.18.0.0/31 dev up2":                                                  "several uplinks",
	} {
		onRouter(t, func(sh func(string)) {
			sh("ip route add default via 192.0.2.2; " + script)
			check(script, want)
		})
	}
	onRouter(t, func(sh func(string)) {
		sh("ip route add default via 192.0.2.2")
		listener := Must(new(net.ListenConfig).Listen(t.Context(), "tcp", "192.0.2.129:179"))
		defer listener.Close()
		check("a BGP daemon listens", "")
		defer Must(new(net.Dialer).DialContext(t.Context(), "tcp", "192.0.2.129:179")).Close()
		check("a backup's session is up", "several uplinks")
	})
}
