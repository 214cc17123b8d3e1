package feed

import (
	"encoding/binary"
	"net/netip"
	"strings"

	"golang.org/x/sys/unix"

	"github.com/routeproof/routeproof/internal/bgp/routing"
	"github.com/routeproof/routeproof/internal/sys/network"
)

// Names from the kernel's headers that package unix lacks.
const (
	sizeofNetconfMsg            = 4
	netconfIfindex              = 1
	netconfIgnoreLinkdownRoutes = 6
	allLinks                    = 1<<32 - 1
)

// A link is what matters to routes of an interface's state.
type link struct {
	routing.Link
	state uint32 // the flags that say whether it is up
}

// links are by interface index.
type links map[uint32]link

// readLink returns an index of zero for a message that is not about a link as a whole.
func readLink(message []byte) (index uint32, l link) {
	if len(message) < unix.SizeofIfInfomsg || message[0] != unix.AF_UNSPEC {
		return 0, l
	}
	flags := network.Uint32(message[8:])
	l.state = flags & (unix.IFF_UP | unix.IFF_RUNNING | unix.IFF_LOWER_UP)
	// A VRF is a master without ARP. A route to it leads to another table, not to a neighbour.
	l.Shared = flags&(unix.IFF_POINTOPOINT|unix.IFF_NOARP) == 0 || flags&unix.IFF_MASTER != 0
	for kind, value := range network.Attributes(message, unix.SizeofIfInfomsg) {
		if kind == unix.IFLA_IFNAME {
			l.Name = strings.TrimRight(string(value), "\x00")
			return network.Uint32(message[4:]), l
		}
	}
	return 0, l
}

func readAddress(message []byte) (index uint32, addr netip.Addr) {
	for kind, value := range network.Attributes(message, unix.SizeofIfAddrmsg) {
		if kind == unix.IFA_LOCAL || kind == unix.IFA_ADDRESS && !addr.IsValid() {
			index, addr = network.Uint32(message[4:]), network.Addr(value)
		}
	}
	return index, addr
}

// readLinkdownSetting reports whether a message tells of ignore_routes_with_linkdown, and for which link.
func readLinkdownSetting(message []byte) (index uint32, ok bool) {
	for kind, value := range network.Attributes(message, sizeofNetconfMsg) {
		if ok = ok || kind == netconfIgnoreLinkdownRoutes; kind == netconfIfindex {
			index = network.Uint32(value)
		}
	}
	return index, ok
}

// readNeighbour takes only an entry that has a MAC, and has not made it up for want of ARP.
func (ls links) readNeighbour(message []byte) (e routing.NeighbourEntry, ok bool) {
	if len(message) < unix.SizeofNdMsg || message[0] != unix.AF_INET && message[0] != unix.AF_INET6 || binary.NativeEndian.Uint16(message[8:])&unix.NUD_NOARP != 0 {
		return e, false
	}
	e.Link = ls[network.Uint32(message[4:])].Name
	for kind, value := range network.Attributes(message, unix.SizeofNdMsg) {
		if kind == unix.NDA_DST {
			e.Addr = network.Addr(value)
		} else if kind == unix.NDA_LLADDR && len(value) == len(e.MAC) {
			e.MAC = [6]byte(value)
		}
	}
	return e, e.Link != "" && e.Addr.IsValid() && e.MAC != [6]byte{}
}

// A kernelRoute is a route, and where the kernel keeps it.
type kernelRoute struct {
	routing.KernelRoute
	table   uint32 // zero for a route that holds only for some sources or a TOS
	source  netip.Addr
	indexes []uint32 // of its next hops' links
}

func (ls links) readRoute(message []byte) (r kernelRoute, ok bool) {
	if len(message) < unix.SizeofRtMsg {
		return r, false
	}
	family, bits, partial, kind, flags := message[0], int(message[1]), message[2]|message[3] != 0, message[7], network.Uint32(message[8:])
	if family != unix.AF_INET && family != unix.AF_INET6 || flags&unix.RTM_F_CLONED != 0 {
		return r, false
	}
	r.table, r.Protocol = uint32(message[4]), message[5]
	destination := netip.IPv4Unspecified()
	if family == unix.AF_INET6 {
		destination = netip.IPv6Unspecified()
	}
	for kind, value := range network.Attributes(message, unix.SizeofRtMsg) {
		switch kind {
		case unix.RTA_DST:
			destination, _ = netip.AddrFromSlice(value)
		case unix.RTA_PREFSRC:
			r.source = network.Addr(value)
		case unix.RTA_TABLE:
			r.table = network.Uint32(value)
		case unix.RTA_PRIORITY:
			r.Metric = network.Uint32(value)
		case network.RouteObject:
			r.Object = network.Uint32(value)
		}
	}
	if partial {
		r.table = 0
	}
	if kind != unix.RTN_UNICAST && kind != unix.RTN_BLACKHOLE {
		r.Object = 0
	} else if kind == unix.RTN_UNICAST && r.Object == 0 {
		network.RouteHops(message, func(h network.Hop, flags uint32) { r.addHop(ls, h, flags) })
	}
	r.Prefix = netip.PrefixFrom(destination, bits).Masked()
	return r, r.Prefix.IsValid()
}

// addHop goes by the dead flag alone. The kernel goes on using a next hop that is only
// linkdown, and shows it as dead too where ignore_routes_with_linkdown is set.
func (r *kernelRoute) addHop(ls links, h network.Hop, flags uint32) {
	n := routing.Neighbour{Addr: h.Gateway, Link: ls[h.Index].Name}
	r.indexes = append(r.indexes, h.Index)
	if flags&unix.RTNH_F_DEAD != 0 {
		r.Dead = append(r.Dead, n)
	} else {
		r.Via = append(r.Via, n)
	}
}
