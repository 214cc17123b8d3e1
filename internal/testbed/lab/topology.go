//go:build linux

package lab

import (
	"fmt"
	"net"
	"net/netip"
	"os"

	"github.com/vishvananda/netlink"
)

// The lab's topology. x also links to r and dst.
//
//	src ── v ── e ── r ── p ── dst
//	            └─ x ┴─────────┘
var (
	// Nodes lists them all.
	Nodes = []string{"src", "v", "e", "r", "p", "x", "dst"}
	// ASN is the AS of each router.
	ASN = map[string]uint32{"v": 64496, "e": 64497, "r": 64498, "p": 64499, "x": 64510}
	// Provers are the nodes on the advertised path.
	Provers = []string{"e", "r", "p"}
	// Prefix is the verified route.
	Prefix = netip.MustParsePrefix("198.19.0.0/24")
	// Sink is where the lab's own traffic goes.
	Sink = netip.MustParseAddrPort("198.19.0.10:5301")
)

// A cable is a veth pair in a /24.
type cable struct{ a, addrA, b, addrB string }

var cables = []cable{
	{"src", "198.18.0.10", "v", "198.18.0.1"},
	{"v", "198.18.1.1", "e", "198.18.1.2"},
	{"e", "198.18.2.1", "r", "198.18.2.2"},
	{"r", "198.18.3.1", "p", "198.18.3.2"},
	{"p", "198.19.0.1", "dst", "198.19.0.10"},
	{"e", "198.18.9.1", "x", "198.18.9.2"},
	{"x", "198.18.10.1", "r", "198.18.10.2"},
	{"x", "198.18.11.1", "dst", "198.18.11.2"},
}

const (
	everywhere = "0.0.0.0/0"
	target     = "198.19.0.0/24"
)

// routes gives each node's next hops by destination.
var routes = map[string]map[string]string{
	"src": {everywhere: "v"},
	"v":   {everywhere: "e"},
	"e":   {"198.18.0.0/24": "v", target: "r", everywhere: "r"},
	"r":   {target: "p", everywhere: "e"},
	"p":   {everywhere: "r"},
	"x":   {target: "dst", everywhere: "e"},
	"dst": {everywhere: "p"},
}

// Address returns a node's address on its link toward another.
func Address(node, toward string) netip.Addr {
	for _, c := range cables {
		switch {
		case c.a == node && c.b == toward:
			return netip.MustParseAddr(c.addrA)
		case c.b == node && c.a == toward:
			return netip.MustParseAddr(c.addrB)
		}
	}
	panic("lab: no link from " + node + " to " + toward)
}

// Interface is the name of the interface toward a node.
func Interface(toward string) string { return "to-" + toward }

func ipNet(p netip.Prefix) *net.IPNet {
	return &net.IPNet{IP: p.Addr().AsSlice(), Mask: net.CIDRMask(p.Bits(), p.Addr().BitLen())}
}

var sysctls = map[string]string{
	"ipv4/ip_forward": "1",
	// Replies come from an address that nobody routes to.
	"ipv4/conf/all/rp_filter": "0", "ipv4/conf/default/rp_filter": "0",
	// Multipath routes split by flow, not by pair of addresses.
	"ipv4/fib_multipath_hash_policy": "1",
}

// wire turns the empty namespaces into the network.
func (l *Lab) wire() error {
	for _, node := range Nodes {
		if err := l.Do(node, prepareNode); err != nil {
			return fmt.Errorf("prepare %s: %w", node, err)
		}
	}
	for _, c := range cables {
		if err := l.plug(c); err != nil {
			return fmt.Errorf("link %s to %s: %w; the kernel needs veth (modprobe veth)", c.a, c.b, err)
		}
	}
	for node, table := range routes {
		for destination, via := range table {
			if err := l.route(node, destination, via); err != nil {
				return err
			}
		}
	}
	return nil
}

func setSysctl(name, value string) error {
	return os.WriteFile("/proc/sys/net/"+name, []byte(value), 0)
}

func prepareNode() error {
	for _, settings := range []map[string]string{sysctls, sysctls6}[:len(families())] {
		for name, value := range settings {
			if err := setSysctl(name, value); err != nil {
				return err
			}
		}
	}
	return netlink.LinkSetUp(&netlink.Device{LinkAttrs: netlink.LinkAttrs{Name: "lo"}})
}

func (l *Lab) plug(c cable) error {
	peer, err := l.namespace(c.b)
	if err != nil {
		return err
	}
	defer peer.Close()
	attrs := netlink.NewLinkAttrs()
	queues := max(l.Queues, 1)
	attrs.Name, attrs.NumRxQueues, attrs.NumTxQueues = Interface(c.b), queues, queues
	veth := netlink.NewVeth(attrs)
	veth.PeerName, veth.PeerNamespace = Interface(c.a), netlink.NsFd(peer)
	if err := l.Do(c.a, func() error { return netlink.LinkAdd(veth) }); err != nil {
		return err
	}
	for _, end := range [][2]string{{c.a, c.b}, {c.b, c.a}} {
		err := l.OnLink(end[0], end[1], func(link netlink.Link) error {
			for _, f := range families() {
				addr := f.address(end[0], end[1])
				if err := netlink.AddrAdd(link, &netlink.Addr{IPNet: ipNet(netip.PrefixFrom(addr, map[bool]int{false: 24, true: 64}[f.v6]))}); err != nil {
					return err
				}
			}
			return netlink.LinkSetUp(link)
		})
		if err != nil {
			return err
		}
	}
	return nil
}

// Replug removes the link between two neighbours, and makes it anew with its routes.
func (l *Lab) Replug(a, b string) error {
	err := l.OnLink(a, b, netlink.LinkDel)
	if err == nil {
		err = l.plug(cable{a: a, b: b})
	}
	for node, other := range map[string]string{a: b, b: a} {
		for destination, via := range routes[node] {
			if via == other && err == nil {
				err = l.route(node, destination, via)
			}
		}
	}
	return err
}

// OnLink runs f on a node, with its interface toward another.
func (l *Lab) OnLink(node, toward string, f func(netlink.Link) error) error {
	return l.Do(node, func() error {
		link, err := netlink.LinkByName(Interface(toward))
		if err != nil {
			return fmt.Errorf("%s on %s: %w", Interface(toward), node, err)
		}
		return f(link)
	})
}

// route sets a node's next hop for a destination, in both families.
func (l *Lab) route(node, destination, via string) error {
	for _, f := range families() {
		r := &netlink.Route{Dst: ipNet(f.prefix(destination)), Gw: f.address(via, node).AsSlice()}
		if err := l.Do(node, func() error { return netlink.RouteReplace(r) }); err != nil {
			return fmt.Errorf("route %s from %s to %s: %w", r.Dst, node, via, err)
		}
	}
	return nil
}
