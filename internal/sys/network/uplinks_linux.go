package network

import (
	"fmt"
	"net"
	"net/netip"
	"slices"
	"strings"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"
)

const bgpPort = 179

// A device is an interface, with its addresses.
type device struct {
	net.Interface
	prefixes []netip.Prefix
}

func listDevices() (all []device) {
	interfaces, _ := net.Interfaces() // then there are none
	addresses, _ := netlink.AddrList(nil, netlink.FAMILY_ALL)
	prefixes := map[int][]netip.Prefix{}
	for _, a := range addresses {
		address, _ := netip.AddrFromSlice(a.IP)
		bits, _ := a.Mask.Size()
		prefixes[a.LinkIndex] = append(prefixes[a.LinkIndex], netip.PrefixFrom(address.Unmap(), bits))
	}
	for _, i := range interfaces {
		all = append(all, device{i, prefixes[i.Index]})
	}
	return all
}

func (d device) has(address netip.Addr) bool {
	return slices.ContainsFunc(d.prefixes, func(p netip.Prefix) bool { return p.Addr() == address })
}

// bgpEnds returns the addresses of this machine that have a BGP session.
func bgpEnds() (all []netip.Addr) {
	for _, family := range []uint8{unix.AF_INET, unix.AF_INET6} {
		sockets, _ := netlink.SocketDiagTCP(family) // then only the routes tell
		for _, s := range sockets {
			if local, ok := netip.AddrFromSlice(s.ID.Source); ok && s.State != netlink.TCP_LISTEN && (s.ID.SourcePort == bgpPort || s.ID.DestinationPort == bgpPort) {
				all = append(all, local.Unmap())
			}
		}
	}
	return all
}

// facesNeighbour finds a backup too, which no route may use yet, by its BGP session or its transfer network.
func (d device) facesNeighbour(routed []net.Interface, sessions []netip.Addr) bool {
	transfer := func(p netip.Prefix) bool { return !p.IsSingleIP() && p.Addr().BitLen()-p.Bits() <= 2 }
	return slices.ContainsFunc(routed, func(i net.Interface) bool { return i.Index == d.Index }) ||
		slices.ContainsFunc(sessions, d.has) || slices.ContainsFunc(d.prefixes, transfer)
}

// CheckReturnAddress fails if an address is on one of several uplinks, and so goes down with
// it. inside are the names or patterns of the interfaces that are no uplinks.
func CheckReturnAddress(address netip.Addr, inside []string) error {
	var uplinks, better []string
	var home string
	routed, sessions := Routed(), bgpEnds()
	for _, d := range listDevices() { // the loopback is the first
		if d.Flags&net.FlagLoopback == 0 && !Matches(inside, d.Name) {
			if d.facesNeighbour(routed, sessions) {
				if uplinks = append(uplinks, d.Name); d.has(address) {
					home = d.Name
				}
			}
			continue
		}
		if d.has(address) {
			return nil
		}
		for _, p := range d.prefixes {
			if a := p.Addr(); a.Is4() == address.Is4() && a.IsGlobalUnicast() && (address.IsPrivate() || !a.IsPrivate()) {
				better = append(better, fmt.Sprintf("%s (on %s)", a, d.Name))
			}
		}
	}
	if home == "" || len(uplinks) < 2 {
		return nil
	}
	fix := fmt.Sprintf("take an address from a prefix that you announce on every uplink, add it with \"ip address add ADDRESS/%d dev lo\", and make it the return address", address.BitLen())
	if len(better) > 0 {
		fix = fmt.Sprintf("make %s the return address, if you announce its prefix on every uplink", better[0])
	}
	return fmt.Errorf("the return address %s is on %s, one of several uplinks (%s), so no route can be verified while that link is down; %s",
		address, home, strings.Join(uplinks[:min(len(uplinks), 8)], ", "), fix)
}
