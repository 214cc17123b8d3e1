package promise

import (
	"encoding/json"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	. "github.com/routeproof/routeproof/e2e/internal/harness"
	"github.com/routeproof/routeproof/internal/ops/status"
	"github.com/routeproof/routeproof/internal/promise/recorder"
	"github.com/routeproof/routeproof/internal/sys/namespace"
	. "github.com/routeproof/routeproof/internal/testbed/testenv"
)

// An island is an elector with two producers and two consumers, each a network
// namespace with a router and a recorder. It is addressed as the lab is, and can lie on it.
//
//	r ─┐     ┌─ v
//	x ─┼─ e ─┤        n, where there is one, has no recorder
//	n ─┘     └─ c
type island struct {
	t             *testing.T
	e, r, x, v, c *site
	// spokes are the elector's neighbours, and recorders the sites that have one.
	spokes, recorders []*site
	// keptAt is the time of a commitment that all have found kept.
	keptAt time.Time
}

type site struct {
	t    *testing.T
	name string
	asn  uint32
	dir  string
	do   func(func() error) error
	// address and elector are the two ends of its link, which is the /24 numbered link.
	link             int
	address, elector string
	// routes is BIRD's static routes, by prefix: the commands that shape each.
	routes   map[string]string
	recorder *exec.Cmd
}

const islandWindow = 5 * time.Second

// newIsland makes its own namespaces, but for the nodes of a lab.
func newIsland(t *testing.T, l *Lab, withN bool) *island {
	Kernel(t)
	Tools(t, "bird", "birdc", "ip")
	base, i := OpenDir(t), &island{t: t}
	place := func(name string, asn uint32, link, host int) *site {
		s := &site{t: t, name: name, asn: asn, dir: filepath.Join(base, name), link: link, routes: map[string]string{},
			address: fmt.Sprintf("198.18.%d.%d", link, host), elector: fmt.Sprintf("198.18.%d.%d", link, 3-host)}
		Check(t, os.Mkdir(s.dir, 0o777))
		Check(t, os.Chmod(s.dir, 0o777))
		if s.do = func(f func() error) error { return l.Do(name, f) }; l == nil || name == "c" {
			ns := Must(namespace.New())
			t.Cleanup(func() { _ = ns.Close() })
			s.do = func(f func() error) error { return namespace.Do(ns, f) }
			s.run("ip", "link", "set", "lo", "up")
			if name != "e" {
				s.plug(i.e, fmt.Sprintf("/proc/%d/fd/%d", os.Getpid(), ns))
			}
		}
		// Addresses that the recorder can use, and that the router does not know as its own.
		s.run("ip", "route", "add", "local", "198.18.7.0/24", "dev", "lo")
		return s
	}
	i.e = place("e", ASE, 1, 2)
	Check(t, i.e.do(func() error { return os.WriteFile("/proc/sys/net/ipv4/ip_forward", []byte("1"), 0) }))
	i.r, i.x, i.v, i.c = place("r", ASR, 2, 2), place("x", 64510, 9, 2), place("v", ASV, 1, 1), place("c", 64511, 12, 2)
	i.spokes, i.recorders = []*site{i.r, i.x, i.v, i.c}, []*site{i.e, i.r, i.x, i.v, i.c}
	if withN {
		i.spokes = append(i.spokes, place("n", 64509, 13, 2))
	}
	for _, s := range i.spokes {
		i.e.run("ip", "address", "add", s.ipv6(1)+"/64", "dev", "to-"+s.name, "nodad")
		s.run("ip", "address", "add", s.ipv6(2)+"/64", "dev", "to-e", "nodad")
		s.routes[fmt.Sprintf("198.19.%d.0/24", 100+s.link)] = ""
	}
	return i
}

func (s *site) ipv6(host int) string { return fmt.Sprintf("2001:db8:ff%02d::%d", s.link, host) }

func (s *site) plug(e *site, namespace string) {
	e.run("ip", "link", "add", "to-"+s.name, "up", "type", "veth", "peer", "to-e", "netns", namespace)
	e.run("ip", "address", "add", s.elector+"/24", "dev", "to-"+s.name)
	s.run("ip", "address", "add", s.address+"/24", "dev", "to-e")
	s.run("ip", "link", "set", "to-e", "up")
	s.run("ip", "route", "add", "default", "via", s.elector)
}

func (s *site) command(args ...string) *exec.Cmd {
	cmd := exec.CommandContext(s.t.Context(), args[0], args[1:]...)
	cmd.Dir = s.dir
	return cmd
}

// try returns standard output, all output, and the exit status.
func (s *site) try(args ...string) (out, all string, code int) {
	var stdout, stderr strings.Builder
	cmd := s.command(args...)
	cmd.Stdout, cmd.Stderr = &stdout, &stderr
	Check(s.t, s.do(cmd.Start))
	code = ExitStatus(cmd.Wait())
	return stdout.String(), stdout.String() + stderr.String(), code
}

func (s *site) run(args ...string) string {
	s.t.Helper()
	out, all, code := s.try(args...)
	if code != 0 {
		s.t.Fatalf("on %s, %q: exit status %d\n%s", s.name, args, code, all)
	}
	return out
}

// start runs a daemon until the test ends. Its output is added to NAME.log.
func (s *site) start(name string, args ...string) *exec.Cmd {
	log := Must(os.OpenFile(filepath.Join(s.dir, name+".log"), os.O_CREATE|os.O_WRONLY|os.O_APPEND, 0o644))
	defer log.Close()
	cmd := s.command(args...)
	cmd.Stdout, cmd.Stderr = log, log
	first := Must(log.Stat()).Size() == 0
	Check(s.t, s.do(cmd.Start))
	s.t.Cleanup(func() {
		if _ = cmd.Wait(); s.t.Failed() && first {
			lines := slices.DeleteFunc(strings.Split(s.log(name), "\n"), func(line string) bool { return strings.Contains(line, "level=DEBUG") })
			s.t.Logf("%s on %s:\n%s", name, s.name, strings.Join(lines[max(0, len(lines)-12):], "\n"))
		}
	})
	return cmd
}

func (s *site) log(name string) string {
	return string(Must(os.ReadFile(filepath.Join(s.dir, name+".log"))))
}

const islandPromise = `elector = 64497
window = "%v"
producers = [64498, 64510, 64509]

[[class]]
name = "private"
community = ["no-export"]

[[class]]
name = "public"
otherwise = true
split_by_length = 12

[[promise]]
to = [64496, 64511]
prefer = ["public > null > private"]
watch = ["198.19.0.0/24", "198.19.1.0/24"]
`

// mirrorOf is the address from which a recorder poses as a neighbour.
func mirrorOf(s *site) string { return fmt.Sprintf("198.18.7.%d", 10+s.link) }

const (
	acceptedFeed = "\n[[feed]]\ntype = \"bgp\"\nshows = \"accepted\"\npeer = %q\nlocal_address = \"198.18.7.2\"\n"
	receivedFeed = "\n[[feed]]\ntype = \"bmp\"\nshows = \"received\"\nallow = [\"127.0.0.1\"]\n"
	sentFeed     = "\n[[feed]]\ntype = \"bgp\"\nshows = \"sent\"\nneighbor = %d\npeer = %q\nlocal_address = %q\n"
)

// record configures, starts and enrols the recorders as their operators would. The
// elector's file gets the lines of promises, and its feed of imports.
func (i *island) record(promises, imports string) {
	Write(i.t, i.e.dir, "promises.toml", fmt.Sprintf(islandPromise, islandWindow))
	for _, s := range i.recorders {
		head, feeds := "", fmt.Sprintf(acceptedFeed+sentFeed, s.address, ASE, s.address, mirrorOf(s))
		if s == i.e {
			head, feeds = promises+"\n", imports
			for _, n := range i.recorders[1:] {
				feeds += fmt.Sprintf(sentFeed, n.asn, s.address, mirrorOf(n))
			}
		}
		Write(i.t, s.dir, "spider.toml", fmt.Sprintf(`role = "spider"
asn = %d
address = %q
state_dir = "state"
interval = "1s"
checkpoint = "6s"
%s
[verify]
every = "2s"

[alert]
recover_after = "1s"
%s`, s.asn, s.address, head, feeds))
		s.startRecorder()
	}
	for n, host := range i.recorders {
		Eventually(i.t, "the recorder", func() bool { return strings.Contains(host.log("recorder"), "msg=ready") })
		for _, guest := range i.recorders[n+1:] {
			if host != i.r || guest != i.x { // the producers have no need of each other
				guest.run("routeproof", "spider", "enroll", "-c", "spider.toml", host.run("routeproof", "spider", "invite", "-c", "spider.toml", fmt.Sprint(guest.asn)))
			}
		}
	}
}

func (s *site) startRecorder() {
	s.recorder = s.start("recorder", "routeproof", "spider", "run", "-v", "-c", "spider.toml")
}

func (s *site) status() (r status.Recorder) {
	out, _, _ := s.try("routeproof", "spider", "status", "--json")
	_ = json.Unmarshal([]byte(out), &r) // it is empty while the recorder starts
	return r
}

// await polls gently, as each look starts a process.
func (s *site) await(what string, done func(status.Recorder) bool) status.Recorder {
	s.t.Helper()
	for deadline := time.Now().Add(90 * time.Second); ; time.Sleep(250 * time.Millisecond) {
		if r := s.status(); done(r) {
			return r
		} else if time.Now().After(deadline) {
			s.t.Fatalf("%s gave up waiting for %s:\n%s", s.name, what, r.Text())
		}
	}
}

// awaitKept waits for a commitment, later than now, that every neighbour finds kept.
func (i *island) awaitKept() {
	i.t.Helper()
	now := time.Now()
	i.c.await("a commitment that all find kept", func(r status.Recorder) bool {
		n := slices.IndexFunc(r.Neighbours, func(n status.Neighbour) bool { return n.ASN == ASE })
		if n < 0 || len(r.Neighbours[n].Promises) == 0 || r.Neighbours[n].Promises[0].State != status.Kept {
			return false
		}
		i.keptAt = r.Neighbours[n].Promises[0].Commitment
		return i.keptAt.After(now) && !slices.ContainsFunc(i.recorders[1:], func(s *site) bool {
			_, _, code := s.try("routeproof", "spider", "verify", fmt.Sprint(ASE), "--at", i.keptAt.Format(time.RFC3339))
			return code != 0
		})
	})
}

// verify runs the command against the elector, and checks that its exit status fits.
func (s *site) verify(args ...string) recorder.Outcome {
	s.t.Helper()
	out, all, code := s.try(append([]string{"routeproof", "spider", "verify", "--json", fmt.Sprint("AS", ASE)}, args...)...)
	var result struct{ Outcomes []recorder.Outcome }
	if json.Unmarshal([]byte(out), &result) != nil || len(result.Outcomes) != 1 || (code == 0) != (result.Outcomes[0].State == status.Kept) {
		s.t.Fatalf("verify on %s: exit status %d\n%s", s.name, code, all)
	}
	return result.Outcomes[0]
}

// wantNobodyAccused looks at every verification that any recorder has made.
func (i *island) wantNobodyAccused() {
	i.t.Helper()
	for _, s := range i.recorders {
		for line := range strings.Lines(s.log("recorder")) {
			for _, word := range []string{"state=broken", "kind=promise_broken", "kind=route_unbacked", "kind=route_mismatch", "kind=log_damaged", "lost part of its log"} {
				if strings.Contains(line, word) {
					i.t.Errorf("on %s: %s", s.name, line)
				}
			}
		}
		if files, _ := filepath.Glob(filepath.Join(s.dir, "state", "evidence", "*")); len(files) > 0 {
			i.t.Errorf("%s holds the evidence %s", s.name, files)
		}
	}
}
