//go:build linux

package lab

import (
	"errors"
	"os"
	"time"

	"golang.org/x/sys/unix"

	"github.com/routeproof/routeproof/bpf"
)

// PinDir is the lab's own bpffs, which all its nodes share.
func (l *Lab) PinDir() string { return l.Path("bpf") }

// Where a bpffs cannot be mounted, the daemons say so and run without pins.
func (l *Lab) mountPins() error {
	if err := os.Mkdir(l.PinDir(), 0o700); err != nil {
		return err
	}
	_ = unix.Mount("bpf", l.PinDir(), "bpf", 0, "mode=0700")
	return nil
}

// The pins go first, as a command in the lab may hold a copy of the mount.
func (l *Lab) dropPins() {
	_ = os.RemoveAll(l.PinDir())
	_ = unix.Unmount(l.PinDir(), unix.MNT_DETACH)
}

// EndAll ends every process in the lab, and takes their programs off the
// interfaces. It leaves the network.
func (l *Lab) EndAll() error {
	if err := l.endProcesses(); err != nil || l.checkUp() != nil {
		return err
	}
	var failed error
	for _, node := range Nodes {
		failed = errors.Join(failed, l.Do(node, func() error {
			// A process leaves its namespace a moment before it lets go of its sockets.
			for deadline := time.Now().Add(5 * time.Second); ; time.Sleep(20 * time.Millisecond) {
				if _, err := bpf.Detach(l.PinDir()); err == nil || time.Now().After(deadline) {
					return err
				}
			}
		}))
	}
	return failed
}
