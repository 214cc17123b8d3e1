//go:build linux

package bpf

import (
	"errors"
	"os"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/link"
	"golang.org/x/sys/unix"
)

// A hook holds one program on one interface.
type hook interface {
	// update swaps the program atomically, without disturbing the interface.
	update(*ebpf.Program) error
	// alive reports whether it is still there.
	alive() bool
	// detach takes it off.
	detach() error
	// release lets go of it. It stays if it can outlive this process.
	release() error
}

// A linkHook is XDP or tcx. The kernel lets no link displace another program.
type linkHook struct {
	link link.Link
	pin  string // empty if the link dies with the process
}

func attachLink(program *ebpf.Program, s site, mode Mode) (_ *linkHook, err error) {
	var h linkHook
	switch mode {
	case Native:
		h.link, err = link.AttachXDP(link.XDPOptions{Program: program, Interface: s.index, Flags: link.XDPDriverMode})
	case Generic:
		h.link, err = link.AttachXDP(link.XDPOptions{Program: program, Interface: s.index, Flags: link.XDPGenericMode})
	default:
		// A prover must see every packet, and a verifier only those that others let through.
		o := link.TCXOptions{Program: program, Interface: s.index, Attach: ebpf.AttachTCXIngress, Anchor: link.Tail()}
		if s.job.egress {
			o.Attach = ebpf.AttachTCXEgress
		}
		if s.job != stampJob && s.job != ownJob && s.job != departJob {
			o.Anchor = link.Head()
		}
		h.link, err = link.AttachTCX(o)
	}
	return &h, err
}

// A link whose interface has gone has nothing to update.
func (h *linkHook) update(program *ebpf.Program) error {
	if err := h.link.Update(program); !errors.Is(err, unix.ENOLINK) {
		return err
	}
	return nil
}

func (h *linkHook) alive() bool {
	info, err := h.link.Info()
	if err != nil {
		return true // nothing says otherwise
	}
	return (info.XDP() == nil || info.XDP().Ifindex != 0) && (info.TCX() == nil || info.TCX().Ifindex != 0)
}

// Closing would detach too, but only once the kernel gets round to it.
func (h *linkHook) detach() error {
	err := errors.Join(h.link.Detach(), h.link.Close())
	if h.pin != "" {
		if failed := os.Remove(h.pin); !errors.Is(failed, os.ErrNotExist) {
			err = errors.Join(err, failed)
		}
	}
	return err
}

func (h *linkHook) release() error { return h.link.Close() }
