package verifier

import (
	"errors"
	"fmt"
	"net"
	"net/netip"
	"slices"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/routeproof/routeproof/bpf"
	"github.com/routeproof/routeproof/internal/probe/engine"
	"github.com/routeproof/routeproof/internal/sys/clock"
	"github.com/routeproof/routeproof/internal/sys/network"
)

// readLinks finds what the egress program cannot see: the drops that come after it, and the
// state of the link that replies arrive on. inside has the names and patterns of the inside ones.
func readLinks(queues *queueWatch, attached []bpf.Attachment, inside []string, replies netip.Addr) (*engine.Links, error) {
	devices, err := netlink.LinkList()
	qdiscs, qdiscErr := netlink.QdiscList(nil)
	addresses, addrErr := netlink.AddrList(nil, map[bool]int{true: unix.AF_INET, false: unix.AF_INET6}[replies.Is4()])
	if err = errors.Join(err, qdiscErr, addrErr); err != nil {
		return nil, fmt.Errorf("read the interfaces' counters: %w", err)
	}
	state := &engine.Links{At: clock.Now(), Dropping: map[string]engine.Drops{}}
	queues.look(devices, qdiscs, state.At)
	for _, a := range attached {
		if a.Traffic != bpf.Leaving || a.Index == 0 {
			continue
		}
		if drops := queues.dropsOn(a.Index); drops.PerSecond > 0 {
			state.Dropping[a.Interface] = drops
		}
	}

	i := slices.IndexFunc(addresses, func(a netlink.Addr) bool { return a.IP.Equal(replies.AsSlice()) })
	if i < 0 { // it may have a local route and no interface
		routes, _ := netlink.RouteGet(replies.AsSlice())
		state.ReturnDown = len(routes) == 0 || routes[0].Type != unix.RTN_LOCAL
		return state, nil
	}
	for _, device := range devices {
		d := device.Attrs()
		if d.Index != addresses[i].LinkIndex || d.Flags&net.FlagLoopback != 0 || device.Type() == "dummy" {
			continue
		}
		// An inside link's prefix is announced by every uplink, and the address answers also while it is down.
		if !network.Matches(inside, d.Name) {
			state.ReturnUplink, state.ReturnDown = d.Name, d.RawFlags&unix.IFF_RUNNING == 0
		}
	}
	return state, nil
}
