package feed

import (
	"encoding/binary"
	"iter"
	"net/netip"
	"strings"

	"golang.org/x/sys/unix"

	"github.com/routeproof/routeproof/internal/bgp/routing"
)

// Names from the kernel's headers that package unix lacks.
const (
	rtaNextHopID                = 30
	sizeofNhMsg                 = 8
	sizeofNetconfMsg            = 4
	netconfIfindex              = 1
	netconfIgnoreLinkdownRoutes = 6
	allLinks                    = 1<<32 - 1
)

// records yields the type and value of each attribute, or with a header of 8
// bytes, the flags and the whole record of each next hop, from its interface on.
func records(data []byte, header int) iter.Seq2[uint16, []byte] {
	return func(yield func(uint16, []byte) bool) {
		for len(data) >= header {
			length := int(binary.NativeEndian.Uint16(data))
			if length < header || length > len(data) || !yield(binary.NativeEndian.Uint16(data[2:]), data[4:length]) {
				return
			}
			data = data[min((length+3)&^3, len(data)):]
		}
	}
}

// attributes yields those that follow a message's header.
func attributes(message []byte, header int) iter.Seq2[uint16, []byte] {
	return records(message[min(header, len(message)):], 4)
}

// u32 returns zero for a value that is too short.
func u32(value []byte) uint32 {
	if len(value) < 4 {
		return 0
	}
	return binary.NativeEndian.Uint32(value)
}

// address returns none for a value of the wrong length.
func address(value []byte) netip.Addr {
	addr, _ := netip.AddrFromSlice(value)
	return addr.Unmap()
}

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
	flags := u32(message[8:])
	l.state = flags & (unix.IFF_UP | unix.IFF_RUNNING | unix.IFF_LOWER_UP)
	// A VRF is a master without ARP. A route to it leads to another table, not to a neighbour.
	l.Shared = flags&(unix.IFF_POINTOPOINT|unix.IFF_NOARP) == 0 || flags&unix.IFF_MASTER != 0
	for kind, value := range attributes(message, unix.SizeofIfInfomsg) {
		if kind == unix.IFLA_IFNAME {
			l.Name = strings.TrimRight(string(value), "\x00")
			return u32(message[4:]), l
		}
	}
	return 0, l
}

func readAddress(message []byte) (index uint32, addr netip.Addr) {
	for kind, value := range attributes(message, unix.SizeofIfAddrmsg) {
		if kind == unix.IFA_LOCAL || kind == unix.IFA_ADDRESS && !addr.IsValid() {
			index, addr = u32(message[4:]), address(value)
		}
	}
	return index, addr
}

// readLinkdownSetting reports whether a message tells of ignore_routes_with_linkdown, and for which link.
func readLinkdownSetting(message []byte) (index uint32, ok bool) {
	for kind, value := range attributes(message, sizeofNetconfMsg) {
		if ok = ok || kind == netconfIgnoreLinkdownRoutes; kind == netconfIfindex {
			index = u32(value)
		}
	}
	return index, ok
}

// readNeighbour takes only an entry that has a MAC, and has not made it up for want of ARP.
func (ls links) readNeighbour(message []byte) (e routing.NeighbourEntry, ok bool) {
	if len(message) < unix.SizeofNdMsg || message[0] != unix.AF_INET && message[0] != unix.AF_INET6 || binary.NativeEndian.Uint16(message[8:])&unix.NUD_NOARP != 0 {
		return e, false
	}
	e.Link = ls[u32(message[4:])].Name
	for kind, value := range attributes(message, unix.SizeofNdMsg) {
		if kind == unix.NDA_DST {
			e.Addr = address(value)
		} else if kind == unix.NDA_LLADDR && len(value) == len(e.MAC) {
			e.MAC = [6]byte(value)
		}
	}
	return e, e.Link != "" && e.Addr.IsValid() && e.MAC != [6]byte{}
}

// An object is a next-hop object: a next hop, a group of other objects, or neither for a black hole.
type object struct {
	gateway netip.Addr
	index   uint32
	members []uint32
}

func readObject(message []byte) (id uint32, o object) {
	blackhole := false
	for kind, value := range attributes(message, sizeofNhMsg) {
		switch kind {
		case unix.NHA_ID:
			id = u32(value)
		case unix.NHA_OIF:
			o.index = u32(value)
		case unix.NHA_GATEWAY:
			o.gateway = address(value)
		case unix.NHA_BLACKHOLE:
			blackhole = true
		case unix.NHA_GROUP:
			for ; len(value) >= 8; value = value[8:] {
				o.members = append(o.members, u32(value))
			}
		}
	}
	if blackhole {
		return id, object{}
	}
	return id, o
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
	family, bits, partial, kind, flags := message[0], int(message[1]), message[2]|message[3] != 0, message[7], u32(message[8:])
	if family != unix.AF_INET && family != unix.AF_INET6 || flags&unix.RTM_F_CLONED != 0 {
		return r, false
	}
	r.table, r.Protocol = uint32(message[4]), message[5]
	destination := netip.IPv4Unspecified()
	if family == unix.AF_INET6 {
		destination = netip.IPv6Unspecified()
	}
	var multipath []byte
	var index uint32
	for kind, value := range attributes(message, unix.SizeofRtMsg) {
		switch kind {
		case unix.RTA_MULTIPATH:
			multipath = value
		case unix.RTA_DST:
			destination, _ = netip.AddrFromSlice(value)
		case unix.RTA_PREFSRC:
			r.source = address(value)
		case unix.RTA_OIF:
			index = u32(value)
		case unix.RTA_TABLE:
			r.table = u32(value)
		case unix.RTA_PRIORITY:
			r.Metric = u32(value)
		case rtaNextHopID:
			r.Object = u32(value)
		}
	}
	if partial {
		r.table = 0
	}
	switch {
	case kind != unix.RTN_UNICAST && kind != unix.RTN_BLACKHOLE:
		r.Object = 0
	case r.Object != 0, kind == unix.RTN_BLACKHOLE:
	case multipath == nil:
		r.addHop(ls, index, flags, message[unix.SizeofRtMsg:])
	default:
		for flags, hop := range records(multipath, 8) {
			r.addHop(ls, u32(hop), uint32(flags), hop[4:])
		}
	}
	r.Prefix = netip.PrefixFrom(destination, bits).Masked()
	return r, r.Prefix.IsValid()
}

// addHop goes by the dead flag alone. The kernel goes on using a next hop that is only
// linkdown, and shows it as dead too where ignore_routes_with_linkdown is set.
func (r *kernelRoute) addHop(ls links, index, flags uint32, attributes []byte) {
	n := routing.Neighbour{Link: ls[index].Name}
	r.indexes = append(r.indexes, index)
	for kind, value := range records(attributes, 4) {
		if kind == unix.RTA_VIA && len(value) > 2 {
			n.Addr = address(value[2:])
		} else if kind == unix.RTA_GATEWAY {
			n.Addr = address(value)
		}
	}
	if flags&unix.RTNH_F_DEAD != 0 {
		r.Dead = append(r.Dead, n)
	} else {
		r.Via = append(r.Via, n)
	}
}
