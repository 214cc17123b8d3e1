package network

import (
	"net"
	"net/netip"
	"slices"

	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"
)

type rawHeader []byte

func (h rawHeader) Len() int          { return len(h) }
func (h rawHeader) Serialize() []byte { return h }

func listObjects() Objects {
	request := nl.NewNetlinkRequest(unix.RTM_GETNEXTHOP, unix.NLM_F_DUMP)
	request.AddData(make(rawHeader, SizeofNhMsg))
	messages, _ := request.Execute(unix.NETLINK_ROUTE, unix.RTM_NEWNEXTHOP) // an old kernel has none
	all := Objects{}
	for _, m := range messages {
		id, o := ReadObject(m)
		all[id] = o
	}
	return all
}

// legs returns the next hops of a route message.
func (all Objects) legs(route []byte) (hops []Hop) {
	if route[7] != unix.RTN_UNICAST {
		return nil
	}
	for kind, value := range Attributes(route, unix.SizeofRtMsg) {
		if kind == RouteObject {
			return all.Hops(Uint32(value))
		}
	}
	RouteHops(route, func(h Hop, _ uint32) { hops = append(hops, h) })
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
		if device, err := net.InterfaceByIndex(int(h.Index)); err == nil {
			all = append(all, NextHop{device.Name, h.Gateway})
		}
	}
	return all
}

// Routed returns the interfaces that a route of any table leads through to other networks: those
// with a gateway, a default route or a point-to-point link.
func Routed() []net.Interface {
	// byGateway has each interface that has any route.
	objects, byGateway := listObjects(), map[uint32]bool{}
	request := nl.NewNetlinkRequest(unix.RTM_GETROUTE, unix.NLM_F_DUMP)
	request.AddData(&nl.RtMsg{})
	// A listing that a change interrupts is good enough.
	_ = request.ExecuteIter(unix.NETLINK_ROUTE, unix.RTM_NEWROUTE, func(route []byte) bool {
		for _, h := range objects.legs(route) {
			byGateway[h.Index] = byGateway[h.Index] || h.Gateway.IsValid() || route[1] == 0
		}
		return true
	})
	all, _ := net.Interfaces() // then there are none
	return slices.DeleteFunc(all, func(i net.Interface) bool {
		gateway, routed := byGateway[uint32(i.Index)]
		return i.Flags&net.FlagLoopback != 0 || !gateway && (!routed || i.Flags&net.FlagPointToPoint == 0)
	})
}
