//go:build linux

package bpf

import (
	"errors"
	"fmt"
	"net"
	"strings"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/link"
	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"
)

// An Interface is a device that a program can be attached to.
type Interface struct {
	Name  string
	Index int
	MTU   int
}

// FindInterface looks up an Ethernet device in this thread's network namespace.
func FindInterface(name string) (Interface, error) {
	device, err := netlink.LinkByName(name)
	if err != nil {
		all, _ := net.Interfaces() // only a hint
		names := make([]string, 0, len(all))
		for _, i := range all[:min(len(all), 20)] {
			names = append(names, i.Name)
		}
		return Interface{}, fmt.Errorf("interface %q does not exist; correct the name in the configuration (this machine has: %s)", name, strings.Join(names, ", "))
	}
	attrs := device.Attrs()
	if attrs.EncapType != "ether" {
		return Interface{}, fmt.Errorf("interface %s is of type %s; name an Ethernet interface", name, attrs.EncapType)
	}
	return Interface{Name: attrs.Name, Index: attrs.Index, MTU: attrs.MTU}, nil
}

// attachments are the links of one program. A link dies with the process, which
// leaves the interface forwarding as if it had never been there.
type attachments []link.Link

// attach returns the mode in which it attached. It never replaces a program.
func (a *attachments) attach(program *ebpf.Program, to Interface, mode Mode) (Mode, error) {
	if mode == Auto {
		if _, err := a.attach(program, to, Native); err == nil {
			return Native, nil
		}
		mode = Generic
	}
	flags := link.XDPDriverMode
	if mode == Generic {
		flags = link.XDPGenericMode
	}
	l, err := link.AttachXDP(link.XDPOptions{Program: program, Interface: to.Index, Flags: flags})
	if err != nil {
		return mode, attachError(to, mode, err)
	}
	*a = append(*a, l)
	return mode, nil
}

func attachError(to Interface, mode Mode, err error) error {
	if device, e := netlink.LinkByIndex(to.Index); e == nil && device.Attrs().Xdp != nil && device.Attrs().Xdp.Attached {
		return fmt.Errorf("attach to %s: another XDP program (id %d) is loaded; stop its owner, or name another interface", to.Name, device.Attrs().Xdp.ProgId)
	}
	switch {
	case errors.Is(err, unix.EPERM):
		return fmt.Errorf("attach to %s: not permitted; run as root, or with CAP_NET_ADMIN", to.Name)
	case mode == Native:
		return fmt.Errorf("attach to %s: its driver refuses native XDP (%w); set attach = \"auto\" or \"generic\"", to.Name, err)
	}
	return fmt.Errorf("attach to %s: %w", to.Name, err)
}

// swap replaces the program on every link, each atomically. A link whose
// interface has gone has nothing to replace.
func (a attachments) swap(program *ebpf.Program) (err error) {
	for _, l := range a {
		if e := l.Update(program); e != nil && !errors.Is(e, unix.ENOLINK) {
			err = errors.Join(err, e)
		}
	}
	return err
}

func (a attachments) close() (err error) {
	for _, l := range a {
		err = errors.Join(err, l.Close())
	}
	return err
}
