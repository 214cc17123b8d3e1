//go:build linux

package lab

import (
	"errors"
	"fmt"
	"slices"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/asm"
	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"
)

const (
	ethernetHeader    = 14
	tcPass, tcDiscard = 0, 2
)

// These are what a filter can do with a packet, which they find in R6.
var (
	discard = asm.Instructions{asm.Mov.Imm(asm.R0, tcDiscard), asm.Return()}
	// damage sets the IPv4 header's checksum to a value that no router computes.
	damage = asm.Instructions{
		asm.StoreImm(asm.RFP, -8, -1, asm.Half),
		asm.Mov.Reg(asm.R1, asm.R6),
		asm.Mov.Imm(asm.R2, ethernetHeader+10),
		asm.Mov.Reg(asm.R3, asm.RFP),
		asm.Add.Imm(asm.R3, -8),
		asm.Mov.Imm(asm.R4, 2),
		asm.Mov.Imm(asm.R5, 0),
		asm.FnSkbStoreBytes.Call(),
	}
)

// copyTo sends a copy of the frame out of a link.
func copyTo(link netlink.Link) asm.Instructions {
	return asm.Instructions{asm.Mov.Reg(asm.R1, asm.R6), asm.Mov.Imm(asm.R2, int32(link.Attrs().Index)), asm.Mov.Imm(asm.R3, 0), asm.FnCloneRedirect.Call()}
}

// filter acts on a share of the packets to the prefix, at one of a link's two tc hooks.
func (l *Lab) filter(node, toward string, hook uint32, of []family, share float64, action asm.Instructions) error {
	return l.OnLink(node, toward, func(link netlink.Link) error {
		if err := netlink.QdiscAdd(clsact(link)); err != nil {
			return fmt.Errorf("add a clsact qdisc: %w", err)
		}
		for _, f := range of {
			if err := addFilter(link, hook, f, share, action); err != nil {
				return err
			}
		}
		return nil
	})
}

func addFilter(link netlink.Link, hook uint32, f family, share float64, action asm.Instructions) error {
	// Three bytes tell the prefix from the lab's others: its first, or its last.
	etherType, offset, a := uint16(unix.ETH_P_IP), int32(16), Prefix.Addr().AsSlice()
	if f.v6 {
		etherType, offset, a = unix.ETH_P_IPV6, 24+3, Prefix6.Addr().AsSlice()[3:]
	}
	program, err := ebpf.NewProgram(&ebpf.ProgramSpec{Name: "lab_fault", Type: ebpf.SchedCLS, License: "Dual MIT/GPL", Instructions: slices.Concat(asm.Instructions{
		asm.Mov.Reg(asm.R6, asm.R1),
		asm.LoadAbs(ethernetHeader+offset, asm.Word),
		asm.RSh.Imm(asm.R0, 8),
		asm.JNE.Imm(asm.R0, int32(a[0])<<16|int32(a[1])<<8|int32(a[2]), "pass"),
		asm.FnGetPrandomU32.Call(),
		asm.RSh.Imm32(asm.R0, 16),
		asm.JGE.Imm(asm.R0, int32(share*(1<<16)), "pass"),
	}, action, asm.Instructions{
		asm.Mov.Imm(asm.R0, tcPass).WithSymbol("pass"),
		asm.Return(),
	})})
	if err != nil {
		return fmt.Errorf("load the fault's program: %w", err)
	}
	defer program.Close()
	return netlink.FilterAdd(&netlink.BpfFilter{
		FilterAttrs: netlink.FilterAttrs{LinkIndex: link.Attrs().Index, Parent: hook, Protocol: etherType, Priority: etherType},
		Fd:          program.FD(), Name: "lab_fault", DirectAction: true,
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
