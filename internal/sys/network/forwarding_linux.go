package network

import (
	"os"
	"slices"
	"strings"

	"github.com/vishvananda/netlink"
)

// Forwards reports whether this machine passes on traffic that arrives on an interface: by
// routing it there or on a device above it, or by bridging it to another port.
// Where that cannot be read, it reports true.
func Forwards(name string) bool {
	link, err := netlink.LinkByName(name)
	if err != nil || link.Attrs().MasterIndex == 0 && routes(link) {
		return true
	}
	all, err := netlink.LinkList()
	return err != nil || forwards(link, all)
}

func forwards(link netlink.Link, all []netlink.Link) bool {
	self := link.Attrs()
	if i := slices.IndexFunc(all, func(l netlink.Link) bool { return l.Attrs().Index == self.MasterIndex }); i >= 0 && all[i].Type() != "vrf" {
		// A port's own IP settings do not count.
		sibling := func(l netlink.Link) bool {
			return l.Attrs().MasterIndex == self.MasterIndex && l.Attrs().Index != self.Index
		}
		bundle := all[i].Type() == "bond" || all[i].Type() == "team"
		return !bundle && slices.ContainsFunc(all, sibling) || forwards(all[i], all)
	}
	return routes(link) || slices.ContainsFunc(all, func(l netlink.Link) bool {
		stacked := slices.Contains([]string{"vlan", "macvlan", "ipvlan"}, l.Type()) && l.Attrs().NetNsID < 0
		return stacked && l.Attrs().ParentIndex == self.Index && forwards(l, all)
	})
}

func routes(link netlink.Link) bool {
	name := link.Attrs().Name
	return Sysctl("ipv4/conf/"+name+"/forwarding") != "0" || Sysctl("ipv6/conf/all/forwarding") == "1" || Sysctl("ipv6/conf/"+name+"/force_forwarding") == "1"
}

// Sysctl returns a setting under /proc/sys/net.
func Sysctl(name string) string {
	value, _ := os.ReadFile("/proc/sys/net/" + name) // then it has no value
	return strings.TrimSpace(string(value))
}
