package feed

import (
	"net/netip"
	"slices"

	"golang.org/x/sys/unix"

	"github.com/routeproof/routeproof/internal/bgp/rib"
	"github.com/routeproof/routeproof/internal/bgp/routing"
)

// These bound what the hosts of a LAN can make us remember.
const (
	maxNeighbours         = 1 << 14
	maxNeighbourAddresses = 16
)

// A port is a neighbour's place: an interface, and a link-layer address on it.
type port struct {
	ifindex [4]byte
	address string
}

// neighbours pairs the global and link-local IPv6 addresses of each neighbour.
type neighbours map[port][]netip.Addr

// appendTwins reads an entry of the kernel's neighbour table, and appends an
// event for each pair that it completes.
func (n neighbours) appendTwins(events []rib.Event, message []byte) []rib.Event {
	if len(message) < unix.SizeofNdMsg || message[0] != unix.AF_INET6 {
		return events
	}
	at := port{ifindex: [4]byte(message[4:])}
	var addr netip.Addr
	for kind, value := range records(message[unix.SizeofNdMsg:], 4) {
		switch kind {
		case unix.NDA_DST:
			addr, _ = netip.AddrFromSlice(value)
		case unix.NDA_LLADDR:
			at.address = string(value)
		}
	}
	if !addr.Is6() || addr.IsMulticast() || at.address == "" {
		return events
	}
	if len(n) >= maxNeighbours {
		clear(n)
	}
	others := slices.DeleteFunc(n[at], func(a netip.Addr) bool { return a == addr })
	for _, other := range others {
		global, local := addr, other
		if global.IsLinkLocalUnicast() {
			global, local = local, global
		}
		if local.IsLinkLocalUnicast() && !global.IsLinkLocalUnicast() {
			events = append(events, rib.Event{Kind: routing.Twin, Peer: rib.Peer{Address: global}, NextHop: local})
		}
	}
	n[at] = append(others[max(0, len(others)+1-maxNeighbourAddresses):], addr)
	return events
}
