//go:build linux

package lab

import (
	"fmt"
	"net/netip"
	"os"
)

// Every link has both families. 198.A.B.C/24 is also 2001:db8:A:B::C/64.
var (
	// Prefix6 is the verified route of a lab with Settings.IPv6.
	Prefix6 = netip.MustParsePrefix("2001:db8:19::/48")
	// Sink6 is where that lab's own traffic goes.
	Sink6 = netip.AddrPortFrom(twin(Sink.Addr()), Sink.Port())
)

// ReplySource6 is the IPv6 source address that the lab's provers share.
const ReplySource6 = "2001:db8:18:255::1"

func twin(addr netip.Addr) netip.Addr {
	a := addr.As4()
	return netip.MustParseAddr(fmt.Sprintf("2001:db8:%d:%d::%d", a[1], a[2], a[3]))
}

// Address6 is Address for IPv6.
func Address6(node, toward string) netip.Addr { return twin(Address(node, toward)) }

// A family turns the lab's IPv4 plan into its own.
type family struct{ v6 bool }

// families leaves IPv6 out on a kernel that has none.
func families() []family {
	if _, err := os.Stat("/proc/sys/net/ipv6"); err != nil {
		return []family{{}}
	}
	return []family{{}, {v6: true}}
}

func (f family) address(node, toward string) netip.Addr {
	if f.v6 {
		return Address6(node, toward)
	}
	return Address(node, toward)
}

func (f family) prefix(text string) netip.Prefix {
	p := netip.MustParsePrefix(text)
	switch {
	case !f.v6:
		return p
	case text == everywhere:
		return netip.PrefixFrom(netip.IPv6Unspecified(), 0)
	case text == target:
		return Prefix6
	}
	return netip.PrefixFrom(twin(p.Addr()), 64)
}

var sysctls6 = map[string]string{
	"ipv6/conf/all/forwarding": "1", "ipv6/conf/default/disable_ipv6": "0",
	// Addresses work at once.
	"ipv6/conf/all/accept_dad": "0", "ipv6/conf/default/accept_dad": "0",
	// Multipath routes ignore the flow label, but for the fault label-ecmp.
	hashPolicy6: "1",
}

const hashPolicy6 = "ipv6/fib_multipath_hash_policy"
