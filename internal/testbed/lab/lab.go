//go:build linux

// Package lab builds a small internet out of network namespaces, and runs the
// real daemons in it. All that a lab owns is named in its folder under /run, so
// a later run can remove whatever a crashed one left.
package lab

import (
	"context"
	"errors"
	"fmt"
	"net"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"time"

	"github.com/routeproof/routeproof/internal/ops/config"
	"github.com/routeproof/routeproof/internal/ops/status"
	"github.com/routeproof/routeproof/internal/probe/protocol"
)

const (
	dirPrefix = "/run/routeproof-lab-"
	readyFile = "ready"
	// readyWithin allows for a slow, busy machine. It takes about four seconds.
	readyWithin = time.Minute
)

// A Lab is a handle on a lab, which may or may not be up.
type Lab struct {
	name, dir string
	// Ephemeral ties the lab's processes to the life of this one.
	Ephemeral bool
	// Queues is for each link that Build makes. With the default of one, a sender
	// that is too fast loses its packets before v, and the path stays lossless.
	Queues int
	// Binary is the routeproof that the lab starts from now on; by default this program.
	Binary string
	// Binaries overrides it for some daemons, each named as "node/role".
	Binaries map[string]string
}

// Open returns the lab of a name.
func Open(name string) (*Lab, error) {
	if !regexp.MustCompile(`^[a-z0-9-]{1,40}$`).MatchString(name) {
		return nil, config.Errorf("%q is not a lab name; use up to 40 lower-case letters, digits and dashes", name)
	}
	if os.Geteuid() != 0 {
		return nil, errors.New("the lab makes network namespaces and loads XDP programs, which needs root; run this command with sudo")
	}
	return &Lab{name: name, dir: dirPrefix + name}, nil
}

// With runs f on a lab that lives only that long. It holds the Lock, and calls Down at the end.
func With(name string, f func(*Lab) error) (err error) {
	l, err := Open(name)
	if err != nil {
		return err
	}
	unlock, err := l.Lock()
	if err != nil {
		return err
	}
	defer unlock()
	defer func() { err = errors.Join(err, l.Down()) }()
	l.Ephemeral = true
	return f(l)
}

// Path returns the path of one of the lab's files.
func (l *Lab) Path(parts ...string) string { return filepath.Join(l.dir, filepath.Join(parts...)) }

// Lock keeps other commands from building or removing the lab. It waits as long
// as another command's Sweep may take.
func (l *Lab) Lock() (unlock func(), err error) {
	for deadline := time.Now().Add(5 * time.Second); ; time.Sleep(50 * time.Millisecond) {
		if unlock, err = l.tryLock(); err == nil || time.Now().After(deadline) {
			return unlock, err
		}
	}
}

// The lock is an abstract socket, which leaves no file and dies with its process.
func (l *Lab) tryLock() (unlock func(), err error) {
	socket, err := net.ListenUnix("unix", &net.UnixAddr{Name: "@" + l.dir, Net: "unix"})
	if err != nil {
		return nil, fmt.Errorf("the lab %q is busy in another routeproof command; wait for that to end", l.name)
	}
	return func() { _ = socket.Close() }, nil
}

// Build makes the network, with nothing running in it, after removing whatever
// an earlier run left. The caller holds the Lock, and calls Down even on failure.
func (l *Lab) Build() error {
	if err := l.Down(); err != nil {
		return err
	}
	if err := os.Mkdir(l.dir, 0o700); err != nil {
		return err
	}
	for _, node := range Nodes {
		if err := l.makeNamespace(node); err != nil {
			return fmt.Errorf("make the namespace %s: %w; in a container, the lab needs --privileged", node, err)
		}
	}
	return errors.Join(l.mountPins(), l.wire())
}

// Up builds the lab, starts it, and returns once it is ready. On failure it
// leaves nothing. The caller holds the Lock.
func (l *Lab) Up(ctx context.Context, s Settings) (err error) {
	if _, err := os.Stat(l.Path(readyFile)); err == nil && l.checkDaemons() == nil {
		return errors.New("the lab is already up; remove it first with \"routeproof lab down\"")
	}
	defer func() {
		if err != nil {
			err = errors.Join(err, l.Down())
		}
	}()
	if err := l.Build(); err != nil {
		return err
	}
	if err := l.Launch(ctx, s); err != nil {
		return err
	}
	return os.WriteFile(l.Path(readyFile), nil, 0o600)
}

// Launch starts the daemons in a built lab, and returns once every prover has
// secrets and, with traffic, the route is verified.
func (l *Lab) Launch(ctx context.Context, s Settings) error {
	if err := l.configure(s); err != nil {
		return fmt.Errorf("write the lab's configuration: %w", err)
	}
	if err := l.startSinks(s); err != nil {
		return err
	}
	for _, d := range s.daemons() {
		if err := l.Start(ctx, d.node, d.role); err != nil {
			return err
		}
	}
	if err := l.setTraffic(s, "none"); err != nil {
		return err
	}
	_, err := l.Await(ctx, readyWithin, "the lab to be ready", func(r status.Route) bool {
		return s.Dynamic || r.State == status.OK || !s.Traffic && r.State == status.Idle || r.Carrier == string(protocol.CarrierNone)
	})
	return err
}

// Status reads the status of the lab's verifier.
func (l *Lab) Status(ctx context.Context) (status.Status, error) {
	if err := l.checkUp(); err != nil {
		return status.Status{}, err
	}
	return status.Fetch(ctx, status.DefaultAddress, l.Dialer("v"))
}

// Await polls the lab's route until done accepts it.
func (l *Lab) Await(ctx context.Context, limit time.Duration, what string, done func(status.Route) bool) (route status.Route, err error) {
	for deadline := time.Now().Add(limit); ; {
		s, err := l.Status(ctx)
		if ctx.Err() != nil {
			return route, errors.New("interrupted")
		}
		if err != nil {
			return route, errors.Join(err, l.checkDaemons())
		}
		if route = Route(s); done(route) {
			return route, nil
		}
		if time.Now().After(deadline) {
			return route, fmt.Errorf("waited %v for %s, but the route is %s: %s", limit, what, route.State, route.Reason)
		}
		time.Sleep(100 * time.Millisecond)
	}
}

// Route returns the route of the lab's prefix, which has no state if there is none.
func Route(s status.Status) status.Route {
	for _, r := range s.Routes {
		if r.Prefix == Prefix || slices.Contains(r.Examples, Prefix) {
			return r
		}
	}
	for _, r := range s.Routes {
		if r.Prefix == Prefix6 && r.Scope == status.Static {
			return r
		}
	}
	return status.Route{}
}

// Down ends every process in the lab, and removes it. The caller holds the Lock.
func (l *Lab) Down() error {
	if err := l.endProcesses(); err != nil {
		return err
	}
	l.dropPins()
	for _, node := range Nodes {
		l.dropNamespace(node)
	}
	return os.RemoveAll(l.dir)
}

// Sweep removes the labs that a crashed command left half built, or that lived
// only for a command such as demo.
func Sweep() (err error) {
	dirs, _ := filepath.Glob(dirPrefix + "*") // the pattern is well formed
	for _, dir := range dirs {
		l, e := Open(dir[len(dirPrefix):])
		if e != nil {
			continue
		}
		if unlock, e := l.tryLock(); e == nil {
			if _, e := os.Stat(l.Path(readyFile)); e != nil {
				err = errors.Join(err, l.Down())
			}
			unlock()
		}
	}
	return err
}
