package island

import (
	"encoding/json"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	. "github.com/routeproof/routeproof/e2e/internal/harness"
	"github.com/routeproof/routeproof/internal/ops/status"
	"github.com/routeproof/routeproof/internal/testbed/lab"
	. "github.com/routeproof/routeproof/internal/testbed/testenv"
)

// A Site is one network of an island.
type Site struct {
	T    *testing.T
	Name string
	ASN  uint32
	Dir  string
	// Do calls a function in the site's namespace.
	Do func(func() error) error
	// Address and elector are the two ends of its link, which is the /24 numbered Link.
	Link             int
	Address, elector string
	// Routes is BIRD's static routes, by prefix: the commands that shape each.
	Routes map[string]string
	// Binary is what a command line that begins with routeproof runs.
	Binary   string
	Recorder *exec.Cmd
	// Frugal starts daemons with lab.StartFrugally.
	Frugal bool
}

func (s *Site) IPv6(host int) string { return fmt.Sprintf("2001:db8:ff%02d::%d", s.Link, host) }

func (s *Site) plug(e *Site, namespace string) {
	e.Run("ip", "link", "add", "to-"+s.Name, "up", "type", "veth", "peer", "to-e", "netns", namespace)
	e.Run("ip", "address", "add", s.elector+"/24", "dev", "to-"+s.Name)
	s.Run("ip", "address", "add", s.Address+"/24", "dev", "to-e")
	s.Run("ip", "link", "set", "to-e", "up")
	s.Run("ip", "route", "add", "default", "via", s.elector)
}

func (s *Site) command(args ...string) *exec.Cmd {
	program := args[0]
	if program == "routeproof" {
		program = s.Binary
	}
	cmd := exec.CommandContext(s.T.Context(), program, args[1:]...)
	cmd.Dir = s.Dir
	return cmd
}

// Try returns standard output, all output, and the exit status.
func (s *Site) Try(args ...string) (out, all string, code int) {
	var stdout, stderr strings.Builder
	cmd := s.command(args...)
	cmd.Stdout, cmd.Stderr = &stdout, &stderr
	Check(s.T, s.Do(cmd.Start))
	code = ExitStatus(cmd.Wait())
	return stdout.String(), stdout.String() + stderr.String(), code
}

func (s *Site) Run(args ...string) string {
	s.T.Helper()
	out, all, code := s.Try(args...)
	if code != 0 {
		s.T.Fatalf("on %s, %q: exit status %d\n%s", s.Name, args, code, all)
	}
	return out
}

// Spawn runs a daemon until the test ends. Its output is added to NAME.log.
func (s *Site) Spawn(name string, args ...string) *exec.Cmd {
	log := Must(os.OpenFile(filepath.Join(s.Dir, name+".log"), os.O_CREATE|os.O_WRONLY|os.O_APPEND, 0o644))
	defer log.Close()
	cmd := s.command(args...)
	cmd.Stdout, cmd.Stderr, cmd.SysProcAttr = log, log, &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL}
	cmd.Cancel, cmd.WaitDelay = func() error { return cmd.Process.Signal(syscall.SIGTERM) }, 5*time.Second
	first, start := Must(log.Stat()).Size() == 0, cmd.Start
	if s.Frugal {
		start = func() error { return lab.StartFrugally(cmd) }
	}
	Check(s.T, s.Do(start))
	s.T.Cleanup(func() {
		if _ = cmd.Wait(); s.T.Failed() && first {
			lines := slices.DeleteFunc(strings.Split(s.Log(name), "\n"), func(line string) bool { return strings.Contains(line, "level=DEBUG") })
			s.T.Logf("%s on %s:\n%s", name, s.Name, strings.Join(lines[max(0, len(lines)-12):], "\n"))
		}
	})
	return cmd
}

func (s *Site) Log(name string) string {
	return string(Must(os.ReadFile(filepath.Join(s.Dir, name+".log"))))
}

func (s *Site) StartRecorder() {
	s.Recorder = s.Spawn("recorder", "routeproof", "spider", "run", "-v", "-c", "spider.toml")
}

func (s *Site) Status() (r status.Recorder) {
	out, _, _ := s.Try("routeproof", "spider", "status", "--json")
	_ = json.Unmarshal([]byte(out), &r) // it is empty while the recorder starts
	return r
}

// Await polls gently, as each look starts a process.
func (s *Site) Await(what string, done func(status.Recorder) bool) status.Recorder {
	s.T.Helper()
	for deadline := time.Now().Add(90 * time.Second); ; time.Sleep(250 * time.Millisecond) {
		if r := s.Status(); done(r) {
			return r
		} else if time.Now().After(deadline) {
			s.T.Fatalf("%s gave up waiting for %s:\n%s", s.Name, what, r.Text())
		}
	}
}
