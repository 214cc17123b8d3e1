package doctor

import (
	"errors"
	"fmt"
	"net"
	"os"
	"slices"
	"strings"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/link"
	"github.com/vishvananda/netlink"

	"github.com/routeproof/routeproof/bpf"
	"github.com/routeproof/routeproof/internal/sys/network"
)

// checkUplinks looks for a place for the egress program on each uplink.
func (e *exam) checkUplinks() {
	uplinks := e.findUplinks()
	qdiscs, _ := netlink.QdiscList(nil) // then none is in the way
	var free []string
	for _, uplink := range uplinks {
		if !slices.ContainsFunc(qdiscs, func(q netlink.Qdisc) bool { return q.Type() == "ingress" && q.Attrs().LinkIndex == uplink.Index }) {
			free = append(free, uplink.Name)
			continue
		}
		fix := fmt.Sprintf(`run "tc qdisc del dev %s ingress; tc qdisc add dev %[1]s clsact", and add its filters again with "tc filter add dev %[1]s ingress"`, uplink.Name)
		_, noTCX := link.QueryPrograms(link.QueryOptions{Target: uplink.Index, Attach: ebpf.AttachTCXEgress})
		switch c := e.on("uplink", uplink.Name); {
		case e.Attach != bpf.Clsact && noTCX == nil:
			free = append(free, uplink.Name)
		case e.Attach != bpf.Clsact && errors.Is(noTCX, os.ErrPermission):
			c.add(Unknown, "it has an ingress qdisc, which before Linux 6.6 leaves no place for the egress program", "run this with sudo")
		default:
			c.add(Fault, "without tcx, its ingress qdisc leaves no place for the egress program, so no probe that leaves here counts", fix)
		}
	}
	if len(free) > maxMatches {
		free = append(free[:maxMatches], fmt.Sprint(len(free)-maxMatches, " more"))
	}
	if len(free) > 0 {
		e.on("uplink", "").ok("the egress program has a place on " + strings.Join(free, ", "))
	}
}

func (e *exam) findUplinks() []net.Interface {
	if len(e.Uplinks) == 0 {
		routed := network.Routed()
		if len(routed) == 0 {
			e.on("uplink", "").add(Warning, "no route has a next hop, so no probe can be seen to leave", "start the routing daemon, or name the uplinks in uplinks")
		}
		return routed
	}
	all, _ := net.Interfaces() // then none matches
	for _, name := range e.Uplinks {
		if !slices.ContainsFunc(all, func(i net.Interface) bool { return network.Matches([]string{name}, i.Name) }) {
			e.on("uplink", name).add(Warning, "no interface matches it now", "correct uplinks, unless it comes later")
		}
	}
	return slices.DeleteFunc(all, func(i net.Interface) bool { return !network.Matches(e.Uplinks, i.Name) })
}

func (e *exam) checkReturnAddress() {
	var inside []string
	for _, port := range e.Ports {
		if !port.Own {
			inside = append(inside, port.Name)
		}
	}
	if err := network.CheckReturnAddress(e.Listen, inside); err != nil {
		e.on("replies", "").explained(Warning, err.Error(), "")
	}
}
