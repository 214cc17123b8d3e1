// Package namespace runs code inside network namespaces.
package namespace

import (
	"errors"
	"fmt"
	"runtime"

	"github.com/vishvananda/netns"
	"golang.org/x/sys/unix"
)

// The main thread's namespace is the one that /proc shows for the process, and
// the lab ends whatever it finds in its own. So keep that thread out of Do.
func init() { runtime.LockOSThread() }

// Do runs f on a thread inside ns. Sockets that f opens and processes that it
// starts stay there. Goroutines that it starts do not.
func Do(ns netns.NsHandle, f func() error) error {
	return onThread(func() error { return netns.Set(ns) }, f)
}

// New makes a namespace that lives until its handle is closed and nothing is left in it.
func New() (ns netns.NsHandle, err error) {
	err = onThread(func() error { return unix.Unshare(unix.CLONE_NEWNET) }, func() (err error) {
		ns, err = netns.Get()
		return err
	})
	return ns, err
}

func onThread(enter, f func() error) error {
	done := make(chan error, 1)
	go func() {
		runtime.LockOSThread()
		home, err := netns.Get()
		if err != nil {
			runtime.UnlockOSThread()
			done <- fmt.Errorf("open this network namespace: %w", err)
			return
		}
		if err = enter(); err != nil {
			err = fmt.Errorf("enter a network namespace: %w", err)
		} else {
			err = f()
		}
		// A thread that cannot go home stays locked, and so ends with this goroutine.
		if netns.Set(home) == nil {
			runtime.UnlockOSThread()
		}
		done <- errors.Join(err, home.Close())
	}()
	return <-done
}
