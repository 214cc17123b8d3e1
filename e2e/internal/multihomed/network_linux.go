// Package multihomed builds an operator's network in namespaces: real routing daemons,
// two uplinks, and routeproof set up by the commands of the guides, with its default timers.
package multihomed

import (
	"fmt"
	"testing"

	. "github.com/routeproof/routeproof/e2e/internal/harness"
	. "github.com/routeproof/routeproof/internal/testbed/testenv"
)

// The networks.
const (
	OwnAS, UpstreamAS, TransitAS, SiteAS = 64496, 64497, 64498, 64499
	BackupAS, StrayAS                    = 64500, 64510
)

const (
	// Prefix is the destination that is verified. A quarter of its traffic goes to BusyHost.
	Prefix, BusyHost = "198.51.100.0/24", "198.51.100.66"
	// Prefix6 takes its place in an IPv6 plan.
	Prefix6 = "2001:db8:100::/48"
	// OwnPrefix is announced on both uplinks. It holds LAN, the edge's Loopback, and the verifier's spare address.
	OwnPrefix, LAN, Loopback, spare = "192.0.2.0/24", "192.0.2.64/26", "192.0.2.1", "192.0.2.254"
	// Primary and Secondary are the edge's interfaces toward the upstream and the backup.
	Primary, Secondary = "to-upstream", "to-backup"
)

// Uplinks says how the edge meets its two providers.
type Uplinks int

// The kinds of uplink.
const (
	Numbered      Uplinks = iota
	Unnumbered            // only link-local addresses, as in RFC 8950
	SameLinkLocal         // unnumbered, and both providers are fe80::1
	PPP                   // the primary has no Ethernet header
	Exchange              // both providers are on the LAN of the primary interface
)

// A Feed is where the verifier learns its paths.
type Feed int

// The feeds.
const (
	BGP Feed = iota
	BMP
	Static // init's --route
)

// A Plan is what differs from one network to another. The zero Plan is the commonest.
type Plan struct {
	Uplinks Uplinks
	Feed    Feed
	// BIRD runs on the edge in place of FRR.
	BIRD bool
	// IPv6 makes the traffic IPv6. Both providers then have global addresses of their own, and fe80::1.
	IPv6 bool
	// Multipath makes FRR use both uplinks at once.
	Multipath bool
	// NexthopObjectsOnly sets the edge's nexthop_compat_mode to 0.
	NexthopObjectsOnly bool
	// OneAS gives the second site our own AS number.
	OneAS bool
	// ReturnOnUplink has replies sent to the primary uplink's address, and not to Loopback.
	ReturnOnUplink bool
	// UpstreamProves gives the upstream a prover and a portal too.
	UpstreamProves bool
	// BehindBorder moves the second site's prover to the server, with the --ingress that a border router would have.
	BehindBorder bool
}

// A Network is a multihomed site, its providers, and a second site with two border routers.
// The verifier is on the edge. The transit and the second site have provers and a portal.
//
//	host ── edge ─┬─ upstream ── transit ── border1 ─┬─ server
//	              └─ backup ─────────────── border2 ─┘
//
// The stray network is linked to every node from the providers on. BGP prefers the upper
// path, then the one from the upstream through the stray network, and then the backup.
type Network struct {
	Plan
	T                                  *testing.T
	Host, Edge, Upstream, Transit      *Node
	Backup, Stray                      *Node
	Border1, Border2, Server, exchange *Node
	Traffic                            *Traffic
	// InitOutput is what "init verifier" printed.
	InitOutput string

	dir            string
	links, routers int
	hangUp         func()
}

// One network starts at a time, which leaves a CPU to those that run.
var starting = make(chan struct{}, 1)

// New returns a network whose daemons run and whose traffic flows. It ends with the test.
func New(t *testing.T, plan Plan) *Network {
	Kernel(t)
	Tools(t, "ip", "tc", "nft", "bird", "birdc", "vtysh", frrDir+"zebra", frrDir+"bgpd")
	starting <- struct{}{}
	defer func() { <-starting }()
	n := &Network{Plan: plan, T: t, dir: OpenDir(t)}
	n.wire()
	n.startBIRD()
	if !plan.BIRD {
		n.configureFRR()
		n.StartFRR()
	}
	n.deploy()
	n.Traffic = newTraffic(n.Host, n.Server, plan.IPv6)
	return n
}

func (n *Network) wire() {
	site := uint32(SiteAS)
	if n.OneAS {
		site = OwnAS
	}
	n.Host, n.Edge = n.node("host", OwnAS), n.node("edge", OwnAS)
	n.Upstream, n.Transit = n.node("upstream", UpstreamAS), n.node("transit", TransitAS)
	n.Backup, n.Stray = n.node("backup", BackupAS), n.node("stray", StrayAS)
	n.Border1, n.Border2, n.Server = n.node("border1", site), n.node("border2", site), n.node("server", site)
	n.Server.Sysctl("ipv4/ip_forward", 0)
	n.Server.Sysctl("ipv6/conf/all/forwarding", 0)
	if n.NexthopObjectsOnly {
		n.Edge.Sysctl("ipv4/nexthop_compat_mode", 0)
	}

	n.Host.plug(n.Edge)
	n.address(n.Host, "192.0.2.66/26", n.Edge, "192.0.2.65/26")
	n.wireUplinks()
	for _, pair := range [][2]*Node{
		{n.Upstream, n.Transit}, {n.Transit, n.Border1}, {n.Backup, n.Border2},
		{n.Border1, n.Border2}, {n.Border1, n.Server}, {n.Border2, n.Server},
	} {
		n.link(pair[0], pair[1])
	}
	for _, other := range []*Node{n.Upstream, n.Transit, n.Backup, n.Border1, n.Border2, n.Server} {
		n.link(n.Stray, other)
	}

	n.Host.queue("route add default via %s", n.Edge.Toward(n.Host))
	n.Edge.queue("address add %s dev lo", Loopback)
	n.Upstream.queue("address add %s dev lo", upstreamPortal)
	n.Transit.queue("address add %s dev lo", transitPortal)
	n.Server.queue("address add %s dev lo", sitePortal)
	n.Server.queue("route add local %s dev lo", Prefix)
	n.Server.queue("route add default via %s", n.Border1.Toward(n.Server))
	if n.IPv6 {
		n.Host.queue("route add default via %s", n.Edge.Toward6(n.Host))
		n.Server.queue("route add blackhole %s", Prefix6)
	}
	// In this order, a node makes its links before their other ends are configured.
	for _, node := range []*Node{n.Host, n.Stray, n.Edge, n.exchange, n.Upstream, n.Transit, n.Backup, n.Border1, n.Border2, n.Server} {
		if node != nil {
			node.flush()
		}
	}
}

func (n *Network) wireUplinks() {
	switch n.Uplinks {
	case Numbered:
		n.Edge.plug(n.Upstream)
		n.address(n.Edge, "198.18.1.1/30", n.Upstream, "198.18.1.2/30")
	case PPP:
		n.dial()
	case Unnumbered, SameLinkLocal:
		backup := "fe80::3/64"
		if n.Uplinks == SameLinkLocal {
			backup = "fe80::1/64"
		}
		n.Edge.plug(n.Upstream)
		n.Edge.plug(n.Backup)
		n.address(n.Edge, "fe80::2/64", n.Upstream, "fe80::1/64")
		n.address(n.Edge, "fe80::2/64", n.Backup, backup)
		return
	case Exchange:
		n.wireExchange()
		return
	}
	n.Edge.plug(n.Backup)
	n.address(n.Edge, "198.18.2.1/30", n.Backup, "198.18.2.2/30")
}

func (n *Network) wireExchange() {
	n.exchange = n.node("exchange", 0)
	n.exchange.queue("link add lan up type bridge")
	n.Edge.queue("link add %s type veth peer edge netns %s", Primary, n.exchange.path)
	n.exchange.queue("link set edge up master lan")
	for i, provider := range []*Node{n.Upstream, n.Backup} {
		n.exchange.queue("link add name port%d up master lan type veth peer to-edge netns %s", i, provider.path)
		provider.assign(n.Edge, fmt.Sprintf("198.18.1.%d/29", 2+i))
	}
	n.Edge.assign(n.Upstream, "198.18.1.1/29")
	n.Edge.addresses[n.Backup] = n.Edge.Toward(n.Upstream)
}

func (n *Network) link(a, b *Node) {
	n.links++
	a.plug(b)
	n.address(a, fmt.Sprintf("198.18.%d.1/30", 10+n.links), b, fmt.Sprintf("198.18.%d.2/30", 10+n.links))
}

func (n *Network) address(a *Node, ofA string, b *Node, ofB string) {
	a.assign(b, ofA)
	b.assign(a, ofB)
	if n.IPv6 {
		for i, end := range [][2]*Node{{b, a}, {a, b}} {
			end[0].queue("address add fe80::%d/64 dev to-%s", i+1, end[1].Name)
			end[0].queue("address add %s/126 dev to-%s", end[0].Toward6(end[1]), end[1].Name)
		}
	}
}

// Watched is the prefix that the traffic goes to.
func (n *Network) Watched() string {
	if n.IPv6 {
		return Prefix6
	}
	return Prefix
}

func (n *Network) unnumbered() bool { return n.Uplinks == Unnumbered || n.Uplinks == SameLinkLocal }
