package multihomed

import (
	"fmt"
	"strings"

	. "github.com/routeproof/routeproof/e2e/internal/harness"
)

const (
	birdHead = `log stderr all;
router id 10.0.0.%d;
protocol device {}
protocol kernel { ipv4 { export all; }; }
protocol static { ipv4; %s }
`
	// A session has the name of the neighbour's node.
	birdSession = `protocol bgp %s {
	local %s as %d; neighbor %s as %d; direct; allow local as %d; %s
	connect delay time 1; connect retry time 1; error wait time 1, 1;
	ipv4 { import filter { %s accept; }; export filter { %s accept; }; next hop self; extended next hop %s; };
}
`
	birdIPv6 = `protocol kernel { ipv6 { export all; }; }
protocol static { ipv6; %s }
`
	birdSession6 = `protocol bgp %s6 {
	local %s as %d; neighbor %s as %d; direct;
	connect delay time 1; connect retry time 1; error wait time 1, 1;
	ipv6 { import filter { %s accept; }; export filter { %s accept; }; next hop self; };
}
`
	// The session of docs/guides/routes.md.
	birdFeed = `protocol bgp routeproof {
	local ` + Loopback + ` as 64496;
	neighbor ` + spare + ` as 64496;
	passive on;
	ipv4 { import none; export all; add paths tx; };
	ipv6 { import none; export all; add paths tx; };
}
`
	// An unnumbered FRR finds its neighbour by these.
	birdAdvertisements = `protocol radv { interface "to-edge" { min ra interval 3; max ra interval 4; default lifetime 0; }; }
`
	fullTable   = "if net = 0.0.0.0/0 then reject;"
	defaultOnly = "if net != 0.0.0.0/0 then reject;"
)

// A session has the commands of its two filters.
type session struct {
	with    *Node
	in, out string
}

func preference(value int) string { return fmt.Sprintf("bgp_local_pref = %d;", value) }

func (n *Network) startBIRD() {
	blackhole := func(prefix string) string { return "route " + prefix + " blackhole;" }
	served := func(border *Node) string {
		return fmt.Sprintf("route %s via %s; route 203.0.113.0/24 via %[2]s;", Prefix, n.Server.Toward(border))
	}
	n.bird(n.Upstream, blackhole("198.18.1.0/24"), session{with: n.Edge, out: fullTable}, session{with: n.Transit}, session{with: n.Stray, in: preference(50)})
	n.bird(n.Transit, blackhole("198.19.0.0/24")+blackhole("0.0.0.0/0"), session{with: n.Upstream}, session{with: n.Border1})
	n.bird(n.Stray, "", session{with: n.Upstream}, session{with: n.Border1})
	n.bird(n.Backup, blackhole("198.18.2.0/24"), session{with: n.Edge, out: fullTable + " bgp_path.prepend(64500);"}, session{with: n.Border2})
	n.bird(n.Border1, served(n.Border1), session{with: n.Transit}, session{with: n.Stray, in: preference(90)}, session{with: n.Border2})
	n.bird(n.Border2, served(n.Border2), session{with: n.Backup, in: preference(80)}, session{with: n.Border1})
	if n.BIRD {
		const own = "if source != RTS_STATIC then reject;"
		n.bird(n.Edge, blackhole(OwnPrefix), session{n.Upstream, preference(200), own}, session{with: n.Backup, out: own})
	}
}

func (n *Network) bird(node *Node, static string, sessions ...session) {
	n.routers++
	conf := fmt.Sprintf(birdHead, n.routers, static)
	if n.IPv6 {
		var served string
		if node.ASN == SiteAS {
			served = fmt.Sprintf("route %s via %s;", Prefix6, n.Server.Toward6(node))
		}
		conf += fmt.Sprintf(birdIPv6, served)
	}
	for _, s := range sessions {
		device, extended, loops := "", "off", 0
		if n.IPv6 {
			conf += fmt.Sprintf(birdSession6, s.with.Name, node.Toward6(s.with), node.ASN, s.with.Toward6(node), s.with.ASN, s.in, strings.TrimPrefix(s.out, fullTable))
		}
		if strings.HasPrefix(node.Toward(s.with), "fe80:") {
			device, extended = fmt.Sprintf(`interface "to-%s";`, s.with.Name), "on"
			if s.with == n.Edge {
				conf += birdAdvertisements
			}
		}
		if n.OneAS && node.ASN == OwnAS {
			loops = 1
		}
		conf += fmt.Sprintf(birdSession, s.with.Name, node.Toward(s.with), node.ASN, s.with.Toward(node), s.with.ASN, loops, device, s.in, s.out, extended)
	}
	if node == n.Edge {
		conf += birdFeed
	}
	node.spawn("bird", "bird", "-f", "-s", "bird.ctl", "-c", Write(n.T, node.Dir, "bird.conf", conf))
}

// FeedUnnumbered applies the remedy of docs/guides/routes.md for a BGP feed on unnumbered uplinks.
func (n *Network) FeedUnnumbered() {
	if !n.BIRD {
		n.Edge.Vtysh("configure", "router bgp 64496", "address-family ipv4 unicast", "no neighbor "+spare+" addpath-tx-all-paths")
		return
	}
	Edit(n.T, n.Edge.Dir+"/bird.conf", birdFeed, strings.ReplaceAll(birdFeed, "add paths tx;", "add paths tx; extended next hop on; next hop keep;"))
	n.Edge.Birdc("configure")
}

// SendDefaultOnly has both providers relay the transit's default route in place of their tables.
func (n *Network) SendDefaultOnly() (undo func()) {
	swap := func(from, to string) {
		for _, provider := range []*Node{n.Backup, n.Upstream} {
			Edit(n.T, provider.Dir+"/bird.conf", from, to)
			provider.Birdc("configure")
		}
	}
	swap(fullTable, defaultOnly)
	return func() { swap(defaultOnly, fullTable) }
}
