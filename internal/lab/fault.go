//go:build linux

package lab

import (
	"errors"
	"fmt"
	"maps"
	"math"
	"slices"
	"strings"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/asm"
	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/routeproof/routeproof/internal/config"
)

// faults are the ways in which e can misbehave, each for a share of the traffic.
var faults = map[string]func(l *Lab, share float64) error{
	"none":   func(*Lab, float64) error { return nil },
	"divert": (*Lab).divert,
	"insert": (*Lab).insert,
	"drop":   (*Lab).drop,
}

// Faults lists the kinds of fault.
func Faults() []string { return slices.Sorted(maps.Keys(faults)) }

// Fault makes e misbehave in one way, in place of any other.
func (l *Lab) Fault(kind string, share float64) error {
	apply := faults[kind]
	if apply == nil {
		return config.Errorf("there is no fault %q; the kinds are %s", kind, strings.Join(Faults(), ", "))
	}
	if !(share >= 0.01 && share <= 1) {
		return config.Errorf("--share is %v; give a share from 0.01 to 1, such as 0.5 for half", share)
	}
	if err := l.checkUp(); err != nil {
		return err
	}
	err := errors.Join(l.route("e", target, "r"), l.route("x", target, "dst"), l.OnLink("e", "r", removeFilters))
	if err != nil {
		return err
	}
	return apply(l, share)
}

// divert sends a share of flows to x.
func (l *Lab) divert(share float64) error {
	// The kernel takes weights from 1 to 256, and netlink gives them less one.
	weight := int(math.Round(256 * share))
	if weight == 256 {
		return l.route("e", target, "x")
	}
	return l.Do("e", func() error {
		return netlink.RouteReplace(&netlink.Route{Dst: ipNet(Prefix), MultiPath: []*netlink.NexthopInfo{
			{Gw: Address("x", "e").AsSlice(), Hops: weight - 1},
			{Gw: Address("r", "e").AsSlice(), Hops: 256 - weight - 1},
		}})
	})
}

// insert sends a share of flows through x, and from there back to r.
func (l *Lab) insert(share float64) error {
	if err := l.route("x", target, "r"); err != nil {
		return err
	}
	return l.divert(share)
}

// drop discards a share of the packets to the prefix, as they leave for r.
func (l *Lab) drop(share float64) error {
	const pass, discard, destinationOffset = 0, 2, 14 + 16
	a := Prefix.Addr().As4()
	program, err := ebpf.NewProgram(&ebpf.ProgramSpec{Name: "lab_drop", Type: ebpf.SchedCLS, License: "Dual MIT/GPL", Instructions: asm.Instructions{
		asm.Mov.Reg(asm.R6, asm.R1),
		asm.LoadAbs(destinationOffset, asm.Word),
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
		if err := netlink.QdiscAdd(clsact(link)); err != nil {
			return fmt.Errorf("add a clsact qdisc: %w", err)
		}
		return netlink.FilterAdd(&netlink.BpfFilter{
			FilterAttrs: netlink.FilterAttrs{LinkIndex: link.Attrs().Index, Parent: netlink.HANDLE_MIN_EGRESS, Protocol: unix.ETH_P_IP, Priority: 1},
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
