//go:build linux

package lab

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	"github.com/routeproof/routeproof/internal/ops/config"
)

// A daemon is one role on one node.
type daemon struct{ node, role string }

// Command returns a routeproof command, for starting inside Do.
func (l *Lab) Command(ctx context.Context, args ...string) (*exec.Cmd, error) {
	self, err := os.Executable()
	if err != nil {
		return nil, err
	}
	cmd := exec.CommandContext(ctx, cmp.Or(l.Binary, self), args...)
	cmd.Dir, cmd.SysProcAttr = "/", &syscall.SysProcAttr{Setsid: true}
	if l.Ephemeral {
		cmd.SysProcAttr.Pdeathsig = syscall.SIGKILL
	}
	return cmd, nil
}

// Spawn runs routeproof in the background on a node, with NAME.log and NAME.pid.
func (l *Lab) Spawn(node, name string, args ...string) error {
	cmd, err := l.Command(context.Background(), args...)
	if err != nil {
		return err
	}
	cmd.Path = cmp.Or(l.Binaries[node+"/"+name], cmd.Path)
	log, err := os.Create(l.Path(node, name+".log"))
	if err != nil {
		return err
	}
	defer log.Close()
	cmd.Stdout, cmd.Stderr = log, log
	s, err := l.settings()
	if err != nil {
		return err
	}
	start := cmd.Start
	if s.Frugal {
		start = func() error { return StartFrugally(cmd) }
	}
	if err := l.Do(node, start); err != nil {
		return fmt.Errorf("start the %s on %s: %w", name, node, err)
	}
	go func() { _ = cmd.Wait() }() // its log says why it ended
	return os.WriteFile(l.Path(node, name+".pid"), []byte(strconv.Itoa(cmd.Process.Pid)+"\n"), 0o600)
}

// StartFrugally starts a command with one thread for Go, and timers that may be 10 ms late. Where many
// daemons share few CPUs, waking up would otherwise cost more than their work. Call it inside Do.
func StartFrugally(cmd *exec.Cmd) error {
	cmd.Env = append(os.Environ(), "GOMAXPROCS=1")
	defer unix.Prctl(unix.PR_SET_TIMERSLACK, 0, 0, 0, 0) //nolint:errcheck // zero is the default, and cannot fail
	return errors.Join(unix.Prctl(unix.PR_SET_TIMERSLACK, uintptr(10*time.Millisecond), 0, 0, 0), cmd.Start())
}

func (l *Lab) checkDaemon(node, role string) error {
	if err := l.checkUp(); err != nil {
		return err
	}
	if _, err := os.Stat(l.Path(node, role+".toml")); err != nil || !slices.Contains(Settings{TransitVerifier: true}.daemons(), daemon{node, role}) {
		return config.Errorf("node %q runs no %q; v runs a verifier, and e, r and p a prover and a setup-server", node, role)
	}
	return nil
}

// Start starts a daemon, unless it runs, and waits until it has come up.
func (l *Lab) Start(ctx context.Context, node, role string) error {
	if err := l.checkDaemon(node, role); err != nil || l.PID(node, role) != 0 {
		return err
	}
	return l.start(ctx, node, role)
}

func (l *Lab) start(ctx context.Context, node, role string) error {
	if err := l.Spawn(node, role, role, "run", "-c", l.Path(node, role+".toml")); err != nil {
		return err
	}
	for deadline := time.Now().Add(readyWithin); ctx.Err() == nil; time.Sleep(10 * time.Millisecond) {
		log := l.Log(node, role)
		// A prover's portal may be down on purpose.
		if strings.Contains(log, "msg=ready") || strings.Contains(log, "is unreachable") {
			return nil
		}
		if l.PID(node, role) == 0 || time.Now().After(deadline) {
			return l.failure(daemon{node, role})
		}
	}
	return errors.New("interrupted")
}

// Stop ends a daemon, if it runs.
func (l *Lab) Stop(node, role string) error {
	if err := l.checkDaemon(node, role); err != nil {
		return err
	}
	return l.stop(node, role)
}

func (l *Lab) stop(node string, names ...string) error {
	return end(func() (pids []int) {
		for _, name := range names {
			if pid := l.PID(node, name); pid != 0 {
				pids = append(pids, pid)
			}
		}
		return pids
	})
}

// Log returns what a daemon has written since it was last started.
func (l *Lab) Log(node, name string) string {
	text, _ := os.ReadFile(l.Path(node, name+".log")) // none yet
	return string(text)
}

func (l *Lab) failure(d daemon) error {
	lines := strings.Split(strings.TrimSpace(l.Log(d.node, d.role)), "\n")
	return fmt.Errorf("the %s on %s is not running: %s", d.role, d.node, strings.TrimPrefix(lines[len(lines)-1], "routeproof: "))
}

func (l *Lab) checkDaemons() error {
	for _, d := range (Settings{}).daemons() {
		if l.PID(d.node, d.role) == 0 {
			return l.failure(d)
		}
	}
	return nil
}

// PID returns a daemon's process, or zero if it does not run.
func (l *Lab) PID(node, name string) int {
	text, _ := os.ReadFile(l.Path(node, name+".pid")) // never started
	if pid, err := strconv.Atoi(strings.TrimSpace(string(text))); err == nil && inAny(pid, l.namespaces(node)) {
		return pid
	}
	return 0
}

// namespaces identifies nodes. While a namespace is mounted, no other can have
// its inode, so a process found in it was started through the lab.
func (l *Lab) namespaces(nodes ...string) (all []os.FileInfo) {
	for _, node := range nodes {
		if info, err := os.Stat(l.namespacePath(node)); err == nil {
			all = append(all, info)
		}
	}
	return all
}

func inAny(pid int, namespaces []os.FileInfo) bool {
	info, err := os.Stat(fmt.Sprintf("/proc/%d/ns/net", pid))
	return err == nil && slices.ContainsFunc(namespaces, func(ns os.FileInfo) bool { return os.SameFile(ns, info) })
}

func (l *Lab) endProcesses() error {
	namespaces := l.namespaces(Nodes...)
	return end(func() (pids []int) {
		entries, _ := os.ReadDir("/proc") // without it, nothing could have been started
		for _, entry := range entries {
			if pid, err := strconv.Atoi(entry.Name()); err == nil && pid != os.Getpid() && inAny(pid, namespaces) {
				pids = append(pids, pid)
			}
		}
		return pids
	})
}

// end asks the listed processes to stop, and after a while makes them.
func end(list func() []int) error {
	for _, signal := range []syscall.Signal{syscall.SIGTERM, syscall.SIGKILL, syscall.SIGKILL} {
		for _, pid := range list() {
			_ = syscall.Kill(pid, signal) // it may just have ended
		}
		for deadline := time.Now().Add(time.Second); time.Now().Before(deadline); time.Sleep(10 * time.Millisecond) {
			if len(list()) == 0 {
				return nil
			}
		}
	}
	return fmt.Errorf("processes %v in the lab do not end; try again", list())
}
