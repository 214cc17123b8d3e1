//go:build linux

package bpf

import (
	"context"
	"errors"
	"fmt"
	"net"
	"os"
	"path"
	"slices"
	"strings"
	"time"
	"unsafe"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/routeproof/routeproof/internal/sys/clock"
)

// An Interface is a device that a program can be attached to.
type Interface struct {
	Name  string
	Index int
	MTU   int
	// Ethernet is false for a device without that header, such as PPP, tun or WireGuard.
	Ethernet bool
	// XDP is the ID of the XDP program on it, or zero.
	XDP uint32

	names  []string // with the alternative ones
	parent int      // the device that this VLAN or macvlan is on
	master int      // the bridge or bond that it is a port of
}

func describe(device netlink.Link) Interface {
	a := device.Attrs()
	i := Interface{
		Name: a.Name, Index: a.Index, MTU: a.MTU, Ethernet: a.EncapType == "ether" || a.EncapType == "loopback",
		names: append([]string{a.Name}, a.AltNames...), master: a.MasterIndex,
	}
	if a.Xdp != nil && a.Xdp.Attached {
		i.XDP = a.Xdp.ProgId
	}
	if slices.Contains([]string{"vlan", "macvlan", "ipvlan"}, device.Type()) && a.NetNsID < 0 {
		i.parent = a.ParentIndex
	}
	return i
}

// ErrNoInterface is in the error for a name that no device has.
var ErrNoInterface = errors.New("does not exist")

func missing(name string) error {
	all, _ := net.Interfaces() // only a hint
	names := make([]string, 0, len(all))
	for _, i := range all[:min(len(all), 20)] {
		names = append(names, i.Name)
	}
	return fmt.Errorf("interface %q %w; correct the name in the configuration (this machine has: %s)", name, ErrNoInterface, strings.Join(names, ", "))
}

// FindInterface looks up a device in this thread's network namespace.
func FindInterface(name string) (Interface, error) {
	device, err := netlink.LinkByName(name)
	if err != nil {
		return Interface{}, missing(name)
	}
	if device.Attrs().Flags&net.FlagLoopback != 0 {
		return Interface{}, fmt.Errorf("interface %s is the loopback; name an Ethernet interface or a tunnel", name)
	}
	return describe(device), nil
}

// listInterfaces leaves the loopback out.
func listInterfaces() (all []Interface, err error) {
	devices, err := netlink.LinkList()
	for tries := 0; errors.Is(err, netlink.ErrDumpInterrupted) && tries < 10; tries++ {
		devices, err = netlink.LinkList()
	}
	if err != nil {
		return nil, fmt.Errorf("list the interfaces: %w", err)
	}
	for _, device := range devices {
		if device.Attrs().Flags&net.FlagLoopback == 0 {
			all = append(all, describe(device))
		}
	}
	return all, nil
}

func isPattern(name string) bool { return strings.ContainsAny(name, "*?[") }

// matches takes a name, or a pattern such as "ppp*".
func (i Interface) matches(name string) bool {
	matched, _ := path.Match(name, i.Name) // a malformed pattern matches nothing
	return matched || slices.Contains(i.names, name)
}

// calledBy returns the one of the device's names that is listed, or else its main one.
func (i Interface) calledBy(names []string) string {
	return i.names[max(0, slices.IndexFunc(i.names, func(name string) bool { return slices.Contains(names, name) }))]
}

// Offloads are the features of a device that matter to the programs.
type Offloads struct {
	// GRO and LRO merge packets as they arrive: GRO before TC, and LRO before XDP too.
	GRO, LRO bool
	// StripsVLAN hides the outer VLAN tag from XDP.
	StripsVLAN bool
}

// Offloads reports those that are known to be on.
func (i Interface) Offloads() Offloads {
	const flagRxVLAN, flagLRO = 1 << 8, 1 << 15
	flags := ethtool(i.Name, unix.ETHTOOL_GFLAGS)
	return Offloads{GRO: ethtool(i.Name, unix.ETHTOOL_GGRO) != 0, LRO: flags&flagLRO != 0, StripsVLAN: flags&flagRxVLAN != 0}
}

// ethtool returns zero for what it cannot read.
func ethtool(name string, command uint32) uint32 {
	fd, err := unix.Socket(unix.AF_INET, unix.SOCK_DGRAM|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return 0
	}
	defer unix.Close(fd)
	value := struct{ command, result uint32 }{command: command}
	request := struct {
		name [unix.IFNAMSIZ]byte
		data unsafe.Pointer
		_    [16]byte
	}{data: unsafe.Pointer(&value)}
	copy(request.name[:], name)
	_, _, _ = unix.Syscall(unix.SYS_IOCTL, uintptr(fd), unix.SIOCETHTOOL, uintptr(unsafe.Pointer(&request)))
	return value.result
}

// FollowInterfaces calls sync after each change of an interface, and once a
// second for what the kernel does not announce, until ctx ends.
func FollowInterfaces(ctx context.Context, sync func()) error {
	fd, err := unix.Socket(unix.AF_NETLINK, unix.SOCK_RAW|unix.SOCK_CLOEXEC|unix.SOCK_NONBLOCK, unix.NETLINK_ROUTE)
	if err != nil {
		return fmt.Errorf("follow the interfaces: %w", err)
	}
	changes := os.NewFile(uintptr(fd), "netlink")
	defer changes.Close()
	if err := unix.Bind(fd, &unix.SockaddrNetlink{Family: unix.AF_NETLINK, Groups: unix.RTMGRP_LINK}); err != nil {
		return fmt.Errorf("follow the interfaces: %w", err)
	}
	defer context.AfterFunc(ctx, func() { _ = changes.SetReadDeadline(time.Now()) })()
	// gather lets the changes that belong together arrive.
	const gather = 25 * time.Millisecond
	for buffer := make([]byte, 1); ctx.Err() == nil; {
		start := time.Now()
		sync()
		// With thousands of interfaces, that must not take much of a CPU.
		rested := time.Now().Add(min(10*time.Since(start), time.Second))
		if err := changes.SetReadDeadline(start.Add(time.Second)); err != nil {
			return fmt.Errorf("follow the interfaces: %w", err)
		}
		if ctx.Err() != nil { // the new deadline may have replaced the one that ends the wait
			break
		}
		// What changed does not matter, nor whether the socket overflowed.
		if _, err := changes.Read(buffer); !errors.Is(err, os.ErrDeadlineExceeded) {
			clock.Sleep(ctx, gather)
		}
		clock.Sleep(ctx, time.Until(rested))
		for range 4096 {
			if _, err := unix.Read(fd, buffer); errors.Is(err, unix.EAGAIN) {
				break
			}
		}
	}
	return nil
}
