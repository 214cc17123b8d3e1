package dataplane

import (
	"encoding/json"
	"fmt"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"

	. "github.com/routeproof/routeproof/e2e/internal/harness"
	"github.com/routeproof/routeproof/internal/ops/status"
	"github.com/routeproof/routeproof/internal/testbed/demo"
	"github.com/routeproof/routeproof/internal/testbed/lab"
	. "github.com/routeproof/routeproof/internal/testbed/testenv"
)

// leftovers lists the files, mounts and daemons of a lab.
func leftovers(l *lab.Lab) (found []string) {
	if _, err := os.Stat(l.Path()); err == nil {
		found = append(found, l.Path())
	}
	for _, path := range append(Must(filepath.Glob("/proc/[0-9]*/cmdline")), "/proc/self/mountinfo") {
		if text, _ := os.ReadFile(path); strings.Contains(string(text), l.Path()+"/") {
			found = append(found, path)
		}
	}
	return found
}

func wantGone(t *testing.T, l *lab.Lab) {
	t.Helper()
	if found := leftovers(l); len(found) > 0 {
		t.Errorf("left behind: %v", found)
	}
}

func TestLabLeavesNothingBehind(t *testing.T) {
	t.Parallel()
	l := NewLab(t)
	interfaces := Must(net.Interfaces())
	// startUp returns once "lab up" is half way.
	startUp := func() *exec.Cmd {
		cmd, _ := l.Background("lab up")
		Eventually(t, "the verifier", func() bool { return l.PID("v", "verifier") != 0 })
		return cmd
	}

	cmd := startUp()
	Check(t, cmd.Process.Signal(os.Interrupt))
	if err := cmd.Wait(); ExitStatus(err) != 1 {
		t.Errorf("after Ctrl-C: %v", err)
	}
	wantGone(t, l.Lab)

	cmd = startUp()
	orphan := l.PID("r", "prover")
	Check(t, cmd.Process.Kill())
	_ = cmd.Wait()
	// The lab needs no other program.
	up := l.CLI("lab", "up", "--no-traffic")
	up.Env = append(up.Env, "PATH=/nonexistent")
	if out, err := up.CombinedOutput(); err != nil || l.PID("r", "prover") == orphan {
		t.Fatalf("after a crash: %v\n%s", err, out)
	}

	for line, want := range map[string]struct {
		code int
		text string
	}{
		"lab up":                          {1, "already up"},
		"lab exec e -- false":             {1, ""},
		"lab exec e -- ls /no/such":       {2, "No such file"},
		"lab exec q -- true":              {2, "the nodes are src, v, e"},
		"lab exec e -- no-such":           {1, "not a program on PATH"},
		"lab fault bend":                  {2, "the kinds are bad-checksum, divert, drop"},
		"lab fault too-big":               {2, "--carrier option"},
		"lab fault echo --share 0.5":      {2, "leave --share and --by out"},
		"lab fault drop --share 50":       {2, "from 0.01 to 1"},
		"lab stop x prover":               {2, `runs no "prover"`},
		"lab exec v -- ls /sys/class/net": {0, "to-src"},
		"lab exec v -- routeproof status": {0, "198.19.0.0/24  IDLE"},
	} {
		if out, code := l.Try(line); code != want.code || !strings.Contains(out, want.text) {
			t.Errorf("%s: exit status %d\n%s", line, code, out)
		}
	}

	guest, _ := l.Background("lab exec dst -- sleep 100")
	Eventually(t, "the guest", func() bool {
		name, _ := os.ReadFile(fmt.Sprintf("/proc/%d/comm", guest.Process.Pid))
		return string(name) == "sleep\n"
	})
	l.Run("lab down")
	l.Run("lab down")
	if err := guest.Wait(); err == nil {
		t.Error("a process in the lab outlived it")
	}
	wantGone(t, l.Lab)
	if out, code := l.Try("lab status"); code != 1 || !strings.Contains(out, "routeproof lab up") {
		t.Errorf("status of no lab: %d %s", code, out)
	}
	if now := Must(net.Interfaces()); !slices.EqualFunc(now, interfaces, func(a, b net.Interface) bool { return a.Name == b.Name }) {
		t.Errorf("the machine's interfaces changed to %v", now)
	}
}

func TestDemo(t *testing.T) {
	t.Parallel()
	l, own := NewLab(t), Must(lab.Open("demo"))
	crashed, _ := l.Background("demo")
	Eventually(t, "the demo's verifier", func() bool { return own.PID("v", "verifier") != 0 })
	Check(t, crashed.Process.Kill())
	_ = crashed.Wait()
	Eventually(t, "its daemons to die with it", func() bool { return own.PID("r", "prover") == 0 })

	var screen strings.Builder
	cmd := l.CLI("demo", "--json")
	cmd.Stderr = &screen
	out, err := cmd.Output()
	var result demo.Result
	if err != nil || json.Unmarshal(out, &result) != nil {
		t.Fatalf("%v\n%s%s", err, out, &screen)
	}
	if result.Healthy.State != status.OK || result.Alert.State != status.Faulty || result.Recovered.State != status.OK {
		t.Errorf("%s", out)
	}
	for _, want := range []string{"══ AS64498 ══", "AS64498 100%", "AS64498   0%", "suspects  AS64497 and AS64498"} {
		if !strings.Contains(screen.String(), want) {
			t.Errorf("no %q in\n%s", want, &screen)
		}
	}
	wantGone(t, own)
}

func TestOneClearMessage(t *testing.T) {
	l := StartLab(t, 1, lab.Settings{})
	want := func(out string, code, wantCode int, text string) {
		t.Helper()
		if code != wantCode || strings.Count(out, "\n") != 1 || !strings.Contains(out, text) {
			t.Errorf("exit status %d, want %d and one line with %q:\n%s", code, wantCode, text, out)
		}
	}
	changed := func(node, role, from, to string) (string, int) {
		path := l.Path(node, "changed.toml")
		text := strings.NewReplacer(from, to, "-state", "-other-state").Replace(string(Must(os.ReadFile(l.Path(node, role+".toml")))))
		Check(t, os.WriteFile(path, []byte(text), 0o600))
		return l.Try(fmt.Sprintf("lab exec %s -- routeproof %s run -c %s", node, role, path))
	}
	out, code := changed("v", "verifier", "to-src", "eth7")
	want(out, code, 2, `interface "eth7" does not exist; correct the name in the configuration (this machine has: lo, to-src, to-e)`)
	out, code = changed("v", "verifier", `"198.18.1.1"`, `"198.18.1.7"`)
	want(out, code, 2, "not an address of this machine; correct return_address")
	out, code = changed("r", "prover", "role", "role")
	want(out, code, 1, "attach to to-e: another XDP program")
	out, code = changed("r", "prover", "neighbor = 64510", "neighbor = 64510\nvlan = 7")
	want(out, code, 2, "ethtool -K to-x rxvlan off")
	out, code = l.Try("lab exec r -- routeproof prover run -c " + l.Path("r", "prover.toml"))
	want(out, code, 1, "is in use by another process")

	// Without privilege: as nobody for the lab, and as root without capabilities for a daemon.
	Tools(t, "setpriv")
	for _, role := range [][2]string{{"v", "verifier"}, {"r", "prover"}} {
		out, code = l.Try(fmt.Sprintf("lab exec %s -- setpriv --bounding-set=-all routeproof %s run -c %s", role[0], role[1], l.Path(role[0], role[1]+".toml")))
		want(out, code, 1, "not permitted; run as root, or with CAP_BPF")
	}
	self := Must(os.Open(Binary()))
	defer self.Close()
	nobody := exec.CommandContext(t.Context(), "/proc/self/fd/3", "demo")
	nobody.Dir, nobody.ExtraFiles = "/", []*os.File{self}
	nobody.SysProcAttr = &syscall.SysProcAttr{Credential: &syscall.Credential{Uid: 65534, Gid: 65534}}
	text, err := nobody.CombinedOutput()
	want(string(text), ExitStatus(err), 1, "needs root; run this command with sudo")

	// An unreachable portal is said once, and the verifier keeps trying.
	l.Run("lab stop r setup-server")
	l.Run("lab stop v verifier")
	Check(t, os.RemoveAll(l.Path("v", "verifier-state")))
	l.Run("lab start v verifier")
	const remedy = "portal https://198.18.2.2:8443 is unreachable (connect: connection refused); check url"
	l.Await(FaultWithin, "the reason", func(r status.Route) bool { return r.State == status.Unverified && strings.Contains(r.Reason, remedy) })
	l.Run("lab start r setup-server")
	l.Await(FaultWithin, "secrets", func(r status.Route) bool { return r.State == status.Idle })
	if log := l.Log("v", "verifier"); strings.Count(log, `msg="`+remedy) != 1 {
		t.Errorf("the log:\n%s", log)
	}
}
