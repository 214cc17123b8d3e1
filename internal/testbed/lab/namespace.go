//go:build linux

package lab

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"runtime"
	"slices"
	"strings"

	"github.com/vishvananda/netns"
	"golang.org/x/sys/unix"

	"github.com/routeproof/routeproof/internal/ops/config"
	"github.com/routeproof/routeproof/internal/sys/namespace"
)

func (l *Lab) namespacePath(node string) string { return l.Path(node, "netns") }

func (l *Lab) makeNamespace(node string) error {
	if err := os.Mkdir(l.Path(node), 0o700); err != nil {
		return err
	}
	if err := os.WriteFile(l.namespacePath(node), nil, 0o600); err != nil {
		return err
	}
	ns, err := namespace.New()
	if err != nil {
		return err
	}
	defer ns.Close()
	return unix.Mount(fmt.Sprintf("/proc/self/fd/%d", ns), l.namespacePath(node), "", unix.MS_BIND, "")
}

// dropNamespace has nothing to do for a node that was never mounted.
func (l *Lab) dropNamespace(node string) { _ = unix.Unmount(l.namespacePath(node), unix.MNT_DETACH) }

func (l *Lab) checkUp() error {
	var fs unix.Statfs_t
	if unix.Statfs(l.namespacePath(Nodes[len(Nodes)-1]), &fs) != nil || fs.Type != unix.NSFS_MAGIC {
		return errors.New("the lab is not up; start it with \"routeproof lab up\"")
	}
	return nil
}

func (l *Lab) namespace(node string) (netns.NsHandle, error) {
	if !slices.Contains(Nodes, node) {
		return 0, config.Errorf("there is no node %q; the nodes are %s", node, strings.Join(Nodes, ", "))
	}
	if err := l.checkUp(); err != nil {
		return 0, err
	}
	return netns.GetFromPath(l.namespacePath(node))
}

// Do runs f on a node, as namespace.Do does.
func (l *Lab) Do(node string, f func() error) error {
	ns, err := l.namespace(node)
	if err != nil {
		return err
	}
	defer ns.Close()
	return namespace.Do(ns, f)
}

// Exec replaces this process with a command on a node, and returns only on failure.
func (l *Lab) Exec(node string, command []string) error {
	ns, err := l.namespace(node)
	if err != nil {
		return err
	}
	path, err := exec.LookPath(command[0])
	if err != nil {
		return fmt.Errorf("%q is not a program on PATH; install it, or give its full path", command[0])
	}
	runtime.LockOSThread()
	if err := netns.Set(ns); err != nil {
		return fmt.Errorf("enter %s: %w", node, err)
	}
	// /sys/class/net shows the namespace that mounted it. Where a private mount
	// is not allowed, the command still runs.
	if unix.Unshare(unix.CLONE_NEWNS) == nil && unix.Mount("", "/", "", unix.MS_SLAVE|unix.MS_REC, "") == nil {
		_ = unix.Mount("sysfs", "/sys", "sysfs", 0, "")
	}
	return fmt.Errorf("run %s: %w", path, unix.Exec(path, command, append(os.Environ(), "ROUTEPROOF_PIN_DIR="+l.PinDir())))
}
