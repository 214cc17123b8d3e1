package network

import (
	"encoding/binary"
	"net"
	"net/netip"
	"slices"

	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"
)

// The netlink library knows no next-hop objects, which are all that a route has with nexthop_compat_mode=0.
const (
	routeNextHopID = 30 // RTA_NH_ID
	sizeofNhmsg    = 8
)

// A hop is a NextHop with its interface's index.
type hop struct {
	index   int
	address netip.Addr
}

// objects are the legs of the kernel's next-hop objects, by ID.
type objects map[uint32][]hop

type rawHeader []byte

func (h rawHeader) Len() int          { return len(h) }
func (h rawHeader) Serialize() []byte { return h }

// attributes are those of a netlink message, by type.
type attributes map[uint16][]byte

func parseAttributes(data []byte) attributes {
	all := attributes{}
	list, _ := nl.ParseRouteAttr(data) // the kernel wrote them
	for _, a := range list {
		all[a.Attr.Type] = a.Value
	}
	return all
}

func (a attributes) number(kind uint16) uint32 {
	if len(a[kind]) != 4 {
		return 0
	}
	return binary.NativeEndian.Uint32(a[kind])
}

func (a attributes) gateway() netip.Addr {
	raw := a[unix.RTA_GATEWAY]
	if via := a[unix.RTA_VIA]; len(via) > 2 {
		raw = via[2:]
	}
	address, _ := netip.AddrFromSlice(raw)
	return address
}

func listObjects() objects {
	request := nl.NewNetlinkRequest(unix.RTM_GETNEXTHOP, unix.NLM_F_DUMP)
	request.AddData(make(rawHeader, sizeofNhmsg))
	messages, _ := request.Execute(unix.NETLINK_ROUTE, unix.RTM_NEWNEXTHOP) // an old kernel has none
	all, groups := objects{}, map[uint32][]byte{}
	for _, m := range messages {
		a := parseAttributes(m[sizeofNhmsg:])
		address, _ := netip.AddrFromSlice(a[unix.NHA_GATEWAY])
		if id, index := a.number(unix.NHA_ID), a.number(unix.NHA_OIF); index != 0 {
			all[id] = []hop{{int(index), address}}
		} else {
			groups[id] = a[unix.NHA_GROUP]
		}
	}
	for id, members := range groups {
		for member := range slices.Chunk(members, 8) {
			all[id] = append(all[id], all[binary.NativeEndian.Uint32(member)]...)
		}
	}
	return all
}

// legs returns the next hops of a route message.
func (o objects) legs(route []byte) (hops []hop) {
	if route[7] != unix.RTN_UNICAST {
		return nil
	}
	a := parseAttributes(route[unix.SizeofRtMsg:])
	if id := a.number(routeNextHopID); id != 0 {
		return o[id]
	}
	if index := a.number(unix.RTA_OIF); index != 0 {
		return []hop{{int(index), a.gateway()}}
	}
	for rest := a[unix.RTA_MULTIPATH]; len(rest) >= unix.SizeofRtNexthop; {
		length := min(max(int(binary.NativeEndian.Uint16(rest)), unix.SizeofRtNexthop), len(rest))
		hops = append(hops, hop{int(binary.NativeEndian.Uint32(rest[4:])), parseAttributes(rest[unix.SizeofRtNexthop:length]).gateway()})
		rest = rest[length:]
	}
	return hops
}

// NextHops returns those of the route that the kernel now uses toward a prefix.
func NextHops(prefix netip.Prefix) (all []NextHop) {
	destination := prefix.Addr()
	if !prefix.IsSingleIP() {
		destination = destination.Next()
	}
	header := &nl.RtMsg{RtMsg: unix.RtMsg{Family: unix.AF_INET6, Dst_len: uint8(destination.BitLen()), Flags: unix.RTM_F_FIB_MATCH}}
	if destination.Is4() {
		header.Family = unix.AF_INET
	}
	request := nl.NewNetlinkRequest(unix.RTM_GETROUTE, 0)
	request.AddData(header)
	request.AddData(nl.NewRtAttr(unix.RTA_DST, destination.AsSlice()))
	routes, err := request.Execute(unix.NETLINK_ROUTE, unix.RTM_NEWROUTE)
	if err != nil || len(routes) == 0 {
		return nil
	}
	for _, h := range listObjects().legs(routes[0]) {
		if device, err := net.InterfaceByIndex(h.index); err == nil {
			all = append(all, NextHop{device.Name, h.address})
		}
	}
	return all
}

// Routed returns the interfaces that a route of any table leads through to other networks: those
// with a gateway, a default route or a point-to-point link.
func Routed() []net.Interface {
	// byGateway has each interface that has any route.
	objects, byGateway := listObjects(), map[int]bool{}
	request := nl.NewNetlinkRequest(unix.RTM_GETROUTE, unix.NLM_F_DUMP)
	request.AddData(&nl.RtMsg{})
	// A listing that a change interrupts is good enough.
	_ = request.ExecuteIter(unix.NETLINK_ROUTE, unix.RTM_NEWROUTE, func(route []byte) bool {
		for _, h := range objects.legs(route) {
			byGateway[h.index] = byGateway[h.index] || h.address.IsValid() || route[1] == 0
		}
		return true
	})
	all, _ := net.Interfaces() // then there are none
	return slices.DeleteFunc(all, func(i net.Interface) bool {
		gateway, routed := byGateway[i.Index]
		return i.Flags&net.FlagLoopback != 0 || !gateway && (!routed || i.Flags&net.FlagPointToPoint == 0)
	})
}
