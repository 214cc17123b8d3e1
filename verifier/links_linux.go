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

// A linkWatch finds what the egress program cannot see: the drops that come after it, and
// the state of the link that replies arrive on.
type linkWatch struct {
	counts map[int]packetCount // by interface, at the last look
}

type packetCount struct{ sent, dropped uint64 }

// look returns the state of the links. inside has the names and patterns of the inside ones.
func (w *linkWatch) look(attached []bpf.Attachment, inside []string, replies netip.Addr) (*engine.Links, error) {
	devices, err := netlink.LinkList()
	qdiscs, qdiscErr := netlink.QdiscList(nil)
	addresses, addrErr := netlink.AddrList(nil, map[bool]int{true: unix.AF_INET, false: unix.AF_INET6}[replies.Is4()])
	if err = errors.Join(err, qdiscErr, addrErr); err != nil {
		return nil, fmt.Errorf("read the interfaces' counters: %w", err)
	}
	state := &engine.Links{At: clock.Now(), Dropping: map[string]float64{}}
	shares := w.dropShares(devices, qdiscs)
	for _, a := range attached {
		if a.Traffic != bpf.Leaving || a.Index == 0 || len(shares) == 0 {
			continue
		}
		if share := max(worstBelow(a.Index, devices, shares), worstShaper(a.Index, devices, qdiscs, shares)); share > 0 {
			state.Dropping[a.Interface] = share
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

// dropShares returns, by interface, the share of packets that it has dropped since the last call.
func (w *linkWatch) dropShares(devices []netlink.Link, qdiscs []netlink.Qdisc) map[int]float64 {
	counts, shares := map[int]packetCount{}, map[int]float64{}
	for _, device := range devices {
		if s := device.Attrs().Statistics; s != nil {
			counts[device.Attrs().Index] = packetCount{s.TxPackets, s.TxDropped + s.TxErrors}
		}
	}
	// A root qdisc counts its children's drops too.
	for _, q := range qdiscs {
		if a := q.Attrs(); a.Statistics != nil && a.Statistics.Queue != nil && a.Statistics.Queue.Drops > 0 && (a.Parent == netlink.HANDLE_ROOT || policesEgress(q)) {
			counts[a.LinkIndex] = packetCount{counts[a.LinkIndex].sent, counts[a.LinkIndex].dropped + uint64(a.Statistics.Queue.Drops)}
		}
	}
	for index, now := range counts {
		if before, known := w.counts[index]; known && now.dropped > before.dropped {
			dropped := float64(now.dropped - before.dropped)
			shares[index] = dropped / (dropped + float64(now.sent-min(before.sent, now.sent)))
		}
	}
	w.counts = counts
	return shares
}

// policesEgress reports a clsact qdisc with egress filters that have actions. Those run after
// the egress program. The qdisc counts their drops and those of ingress filters as one.
func policesEgress(q netlink.Qdisc) bool {
	return q.Type() == "clsact" && len(egressActions(q)) > 0
}

// egressActions returns those of the filters on a qdisc that packets pass on their way out.
func egressActions(q netlink.Qdisc) (actions []netlink.Action) {
	parent := q.Attrs().Handle
	if q.Type() == "clsact" {
		parent = netlink.HANDLE_MIN_EGRESS
	} else if q.Type() == "ingress" {
		return nil
	}
	filters, _ := netlink.FilterList(&netlink.Device{LinkAttrs: netlink.LinkAttrs{Index: q.Attrs().LinkIndex}}, parent) // not every qdisc has any
	for _, f := range filters {
		switch f := f.(type) {
		case *netlink.U32:
			actions = append(actions, f.Actions...)
		case *netlink.MatchAll:
			actions = append(actions, f.Actions...)
		case *netlink.Flower:
			actions = append(actions, f.Actions...)
		case *netlink.FwFilter:
			actions = append(actions, f.Actions...)
		}
	}
	return actions
}

// worstBelow returns the highest share of an interface and those that carry its packets:
// the parent of a VLAN, and the ports of a bond or a bridge.
func worstBelow(index int, devices []netlink.Link, shares map[int]float64) float64 {
	worst := shares[index]
	for _, device := range devices {
		if d := device.Attrs(); d.MasterIndex == index {
			worst = max(worst, worstBelow(d.Index, devices, shares))
		} else if d.Index == index && d.NetNsID < 0 && slices.Contains([]string{"vlan", "macvlan", "ipvlan"}, device.Type()) {
			worst = max(worst, worstBelow(d.ParentIndex, devices, shares))
		}
	}
	return worst
}

// worstShaper returns the highest share of the ifb devices that an interface's egress filters
// hand packets to. Those that shape what arrives do not count.
func worstShaper(index int, devices []netlink.Link, qdiscs []netlink.Qdisc, shares map[int]float64) (worst float64) {
	if !slices.ContainsFunc(devices, func(d netlink.Link) bool { return d.Type() == "ifb" && shares[d.Attrs().Index] > 0 }) {
		return 0
	}
	for _, q := range qdiscs {
		if q.Attrs().LinkIndex != index {
			continue
		}
		for _, action := range egressActions(q) {
			if to, ok := action.(*netlink.MirredAction); ok && to.MirredAction == netlink.TCA_EGRESS_REDIR {
				worst = max(worst, shares[to.Ifindex])
			}
		}
	}
	return worst
}
