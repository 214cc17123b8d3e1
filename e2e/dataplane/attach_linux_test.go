package dataplane

import (
	"context"
	"fmt"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/cilium/ebpf/link"
	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	. "github.com/routeproof/routeproof/e2e/internal/harness"
	"github.com/routeproof/routeproof/internal/ops/status"
	"github.com/routeproof/routeproof/internal/probe/frame"
	"github.com/routeproof/routeproof/internal/testbed/lab"
	. "github.com/routeproof/routeproof/internal/testbed/testenv"
)

// e is verifier and prover on one interface, stamps its own traffic, and has v as a customer.
func TestATransitVerifierLeavesItsCustomersTagsAlone(t *testing.T) {
	const spare = `self_tagging = ["198.18.0.0/24"]`
	l := StartLab(t, 1, lab.Settings{Traffic: true, TransitVerifier: true, Extra: map[string]string{"e/verifier": spare + "\nown_traffic = [\"to-r\"]"}})
	l.Background("lab exec e -- routeproof loadgen source --quiet --duration 2m --rate 2000pps --size 200 --burst 1 --flows 8 --to " + lab.Sink.String())
	if r := awaitEach(l, "e", "ok", isOK, lab.Prefix.String())[0]; r.Coverage > 0.6 {
		t.Errorf("the customer's packets count as covered: %+v", r)
	}
	l.WantAnswered(100)

	// Without that, e overwrites v's IDs, but only after its own prover has read them.
	Edit(t, l.Path("e", "verifier.toml"), spare, "")
	l.Signal("e", "verifier", syscall.SIGHUP)
	l.AwaitFault(status.Loss, ASE, ASR)
}

func TestNATExchangeLANAndAnInterfaceThatComesBack(t *testing.T) {
	l := StartLab(t, 1, lab.Settings{Extra: map[string]string{"verifier": "attach = \"tc\"\nnat_address = \"198.18.1.1\"", "r/prover": `attach = "clsact"`}})
	Tools(t, "nft", "ip")
	nft(l, "v", "add table ip t; add chain ip t c { type nat hook postrouting priority 100; }; add rule ip t c oifname to-e masquerade")
	l.Background("lab exec dst -- routeproof loadgen sink --duration 3m --listen " + lab.Sink.String())
	l.Background("lab exec src -- routeproof loadgen source --quiet --duration 2m --rate 3000pps --size 200 --burst 1 --flows 50 --to " + lab.Sink.String())

	// On r's LAN, e is known by its address, and every other sender is x.
	const mac = "02:00:00:00:00:0e"
	l.Run("lab exec e -- ip link set to-r address " + mac)
	l.Run("lab exec r -- ip neighbour flush dev to-e")
	Edit(t, l.Path("r", "prover.toml"), "neighbor = 64497", fmt.Sprintf("neighbor = 64497\nmac = %q\n[[ingress]]\ninterface = \"to-e\"\nneighbor = 64510", mac))
	l.Signal("r", "prover", syscall.SIGHUP)
	l.WantAnswered(60)

	// Renamed, an interface is gone as far as the configuration goes.
	rename := func(from, to string) {
		Check(t, l.Do("v", func() error {
			device := Must(netlink.LinkByName(from))
			Check(t, netlink.LinkSetDown(device))
			Check(t, netlink.LinkSetName(device, to))
			return netlink.LinkSetUp(device)
		}))
	}
	rename("to-src", "away")
	l.AwaitStatus("the interface to be missed", func(s status.Status) bool { return strings.Contains(s.Interfaces[0].Problem, "does not exist") })
	rename("away", "to-src")
	l.AwaitStatus("the interface to be back", func(s status.Status) bool { return s.Interfaces[0].Problem == "" })
	Check(t, l.Replug("r", "p"))
	l.AwaitProbes(l.CLIStatus().Routes[0].Provers[2].Sent + 100)
	l.AwaitOK()
	if l.WantNoAlert(); strings.Count(l.Log("p", "prover"), "msg=extracting") != 2 {
		t.Errorf("p's prover:\n%s", l.Log("p", "prover"))
	}

	l.Run("lab exec e -- ip link set to-r address 02:00:00:00:00:0f")
	l.Run("lab exec r -- ip neighbour flush dev to-e")
	l.AwaitFault(status.WrongPredecessor, ASE, ASR)
}

func TestRestartWithoutRootSwapsTheLinkAndDetachRemovesIt(t *testing.T) {
	l := StartLab(t, 1, lab.Settings{Traffic: true, Provers: []string{"e"}})
	attached := func() (id link.ID, program int) {
		for _, path := range Must(filepath.Glob(l.PinDir() + "/*/v1-stamp-*")) {
			pinned := Must(link.LoadPinnedLink(path, nil))
			id = Must(pinned.Info()).ID
			Check(t, pinned.Close())
		}
		Check(t, l.OnLink("v", "src", func(device netlink.Link) error { program = int(device.Attrs().Xdp.ProgId); return nil }))
		return id, program
	}
	const detach = "lab exec v -- routeproof detach"
	if out, code := l.Try(detach); code != 1 || !strings.Contains(out, "the verifier still runs on to-src") {
		t.Errorf("under a running daemon: %d %s", code, out)
	}
	id, program := attached()
	l.Run("lab stop v verifier")

	const user = 65534
	Check(t, filepath.WalkDir(l.Path(), func(path string, _ fs.DirEntry, err error) error {
		_ = os.Chown(path, user, user) // but for the namespaces
		return err
	}))
	self, log := Must(os.Open(Binary())), Must(os.Create(l.Path("v", "verifier.log")))
	defer self.Close()
	defer log.Close()
	daemon := exec.CommandContext(t.Context(), "/proc/self/fd/3", "verifier", "run", "-c", l.Path("v", "verifier.toml"))
	daemon.Dir, daemon.ExtraFiles, daemon.Stderr = "/", []*os.File{self}, log
	daemon.SysProcAttr = &syscall.SysProcAttr{
		Credential:  &syscall.Credential{Uid: user, Gid: user},
		AmbientCaps: []uintptr{unix.CAP_BPF, unix.CAP_PERFMON, unix.CAP_NET_ADMIN, unix.CAP_NET_RAW},
	}
	Check(t, l.Do("v", daemon.Start))
	l.AwaitLog("msg=ready")
	l.AwaitOK()
	if now, swapped := attached(); now != id || id == 0 || swapped == program || strings.Contains(l.Log("v", "verifier"), "cannot pin") {
		t.Errorf("link %d with program %d became %d with %d", id, program, now, swapped)
	}

	// Killed, it leaves a program that soon stops changing packets.
	Check(t, daemon.Process.Kill())
	_ = daemon.Wait()
	wantUnstamped(l)
	if out := l.Run(detach); !strings.HasSuffix(out, " leaving traffic).\nDetached from to-src (native, forwarded traffic).\n") {
		t.Error(out)
	}
	if id, program := attached(); id != 0 || program != 0 || !strings.Contains(l.Run(detach+" --json"), `"detached": []`) {
		t.Errorf("link %d and program %d are left", id, program)
	}
}

// wantUnstamped waits until many packets in a row leave v with the IDs that count up at their sender.
func wantUnstamped(l *Lab) {
	ctx, cancel := context.WithTimeout(l.T.Context(), time.Minute)
	defer cancel()
	last, run := map[frame.Flow]uint16{}, 0
	Check(l.T, l.Capture(ctx, "e", "v", func(ip frame.IPv4, _ time.Duration) bool {
		if flow := ip.Flow(); flow.Destination == lab.Sink.Addr().As4() {
			if run++; ip.ID()-last[flow] > 1 {
				run = 0
			}
			last[flow] = ip.ID()
		}
		return run < 100
	}))
	if run < 100 {
		l.T.Error("packets are still stamped")
	}
}
