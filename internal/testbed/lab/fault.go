//go:build linux

package lab

import (
	"cmp"
	"errors"
	"fmt"
	"math"
	"slices"
	"strings"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/asm"
	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/routeproof/routeproof/internal/ops/config"
	"github.com/routeproof/routeproof/internal/testbed/lab/transit"
)

// How a Fault's share is drawn.
const (
	ByFlows   = "flows"
	ByPackets = "packets"
)

// A Fault is a way for e to misbehave.
type Fault struct {
	Kind  string
	Share float64
	// By is by default ByPackets for drop, and else ByFlows.
	By string
}

// Faults lists the kinds of fault.
func Faults() []string {
	return slices.Sorted(slices.Values(append(transit.Kinds(), "insert", "none")))
}

// SetFault makes e misbehave in one way, in place of any other.
func (l *Lab) SetFault(f Fault) error {
	if f.By == "" && f.Kind == "drop" {
		f.By = ByPackets
	}
	switch f.By = cmp.Or(f.By, ByFlows); {
	case !slices.Contains(Faults(), f.Kind):
		return config.Errorf("there is no fault %q; the kinds are %s", f.Kind, strings.Join(Faults(), ", "))
	case !(f.Share >= 0.01 && f.Share <= 1):
		return config.Errorf("--share is %v; give a share from 0.01 to 1, such as 0.5 for half", f.Share)
	case f.By != ByFlows && f.By != ByPackets:
		return config.Errorf("--by is %q; give flows or packets", f.By)
	}
	if err := l.checkUp(); err != nil {
		return err
	}
	err := errors.Join(l.stopTransit(), l.route("e", target, "r"), l.route("x", target, "dst"), l.OnLink("e", "r", removeFilters))
	if err == nil && f.Kind == "insert" {
		err, f.Kind = l.route("x", target, "r"), "divert"
	}
	// The kernel does what it can, at any speed. The rest takes a process.
	switch {
	case err != nil || f.Kind == "none":
		return err
	case f.Kind == "divert" && f.By == ByFlows:
		return l.divert(f.Share)
	case f.Kind == "drop" && f.By == ByPackets:
		return l.drop(f.Share)
	}
	return l.startTransit(f)
}

// divert sends a share of flows to x.
func (l *Lab) divert(share float64) error {
	// The kernel takes weights from 1 to 256, and netlink gives them less one.
	weight := int(math.Round(256 * share))
	if weight == 256 {
		return l.route("e", target, "x")
	}
	return l.Do("e", func() (err error) {
		for _, f := range families() {
			err = errors.Join(err, netlink.RouteReplace(&netlink.Route{Dst: ipNet(f.prefix(target)), MultiPath: []*netlink.NexthopInfo{
				{Gw: f.address("x", "e").AsSlice(), Hops: weight - 1},
				{Gw: f.address("r", "e").AsSlice(), Hops: 256 - weight - 1},
			}}))
		}
		return err
	})
}

// drop discards a share of the packets to the prefix, as they leave for r.
func (l *Lab) drop(share float64) error {
	if err := l.OnLink("e", "r", func(link netlink.Link) error { return netlink.QdiscAdd(clsact(link)) }); err != nil {
		return fmt.Errorf("add a clsact qdisc: %w", err)
	}
	// Three bytes tell the prefix from the lab's others: its first, or its last.
	return errors.Join(
		l.dropMatching(unix.ETH_P_IP, 14+16, Prefix.Addr().AsSlice(), share),
		l.dropMatching(unix.ETH_P_IPV6, 14+24+3, Prefix6.Addr().AsSlice()[3:], share))
}

func (l *Lab) dropMatching(etherType uint16, offset int32, a []byte, share float64) error {
	const pass, discard = 0, 2
	program, err := ebpf.NewProgram(&ebpf.ProgramSpec{Name: "lab_drop", Type: ebpf.SchedCLS, License: "Dual MIT/GPL", Instructions: asm.Instructions{
		asm.Mov.Reg(asm.R6, asm.R1),
		asm.LoadAbs(offset, asm.Word),
		asm.RSh.Imm(asm.R0, 8),
		asm.JNE.Imm(asm.R0, int32(a[0])<<16|int32(a[1])<<8|int32(a[2]), "pass"),
		asm.FnGetPrandomU32.Call(),
		asm.RSh.Imm32(asm.R0, 16),
		asm.JGE.Imm(asm.R0, int32(share*(1<<16)), "pass"),
		asm.Mov.Imm(asm.R0, discard),
		asm.Return(),
		asm.Mov.Imm(asm.R0, pass).WithSymbol("pass"),
		asm.Return(),
	}})
	if err != nil {
		return fmt.Errorf("load the dropping program: %w", err)
	}
	defer program.Close()
	return l.OnLink("e", "r", func(link netlink.Link) error {
		return netlink.FilterAdd(&netlink.BpfFilter{
			FilterAttrs: netlink.FilterAttrs{LinkIndex: link.Attrs().Index, Parent: netlink.HANDLE_MIN_EGRESS, Protocol: etherType, Priority: etherType},
			Fd:          program.FD(), Name: "lab_drop", DirectAction: true,
		})
	})
}

func clsact(link netlink.Link) netlink.Qdisc {
	return &netlink.Clsact{QdiscAttrs: netlink.QdiscAttrs{LinkIndex: link.Attrs().Index, Handle: netlink.MakeHandle(0xffff, 0), Parent: netlink.HANDLE_CLSACT}}
}

func removeFilters(link netlink.Link) error {
	if err := netlink.QdiscDel(clsact(link)); !errors.Is(err, unix.ENOENT) && !errors.Is(err, unix.EINVAL) {
		return err
	}
	return nil
}
