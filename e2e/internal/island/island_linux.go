// Package island runs recorders beside real routers, in network namespaces.
package island

import (
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	. "github.com/routeproof/routeproof/e2e/internal/harness"
	"github.com/routeproof/routeproof/internal/ops/status"
	"github.com/routeproof/routeproof/internal/sys/namespace"
	. "github.com/routeproof/routeproof/internal/testbed/testenv"
)

// An Island is an elector with two producers and two consumers, each a network
// namespace with a router and a recorder. It is addressed as the lab is, and can lie on it.
//
//	r ─┐     ┌─ v
//	x ─┼─ e ─┤        n, where there is one, has no recorder
//	n ─┘     └─ c
type Island struct {
	T             *testing.T
	E, R, X, V, C *Site
	// Spokes are the elector's neighbours, and Recorders the sites that have one.
	Spokes, Recorders []*Site
	// KeptAt is the time of a commitment that all have found kept.
	KeptAt time.Time
}

// Window is that of the elector's promises.
const Window = 5 * time.Second

// New makes its own namespaces, but for the nodes of a lab.
func New(t *testing.T, l *Lab, withN bool) *Island {
	Kernel(t)
	Tools(t, "bird", "birdc", "ip")
	base, i := OpenDir(t), &Island{T: t}
	place := func(name string, asn uint32, link, host int) *Site {
		s := &Site{T: t, Name: name, ASN: asn, Dir: filepath.Join(base, name), Link: link, Routes: map[string]string{}, Binary: Binary(),
			Address: fmt.Sprintf("198.18.%d.%d", link, host), elector: fmt.Sprintf("198.18.%d.%d", link, 3-host)}
		Check(t, os.Mkdir(s.Dir, 0o777))
		Check(t, os.Chmod(s.Dir, 0o777))
		if s.Do = func(f func() error) error { return l.Do(name, f) }; l == nil || name == "c" {
			ns := Must(namespace.New())
			t.Cleanup(func() { _ = ns.Close() })
			s.Do = func(f func() error) error { return namespace.Do(ns, f) }
			s.Run("ip", "link", "set", "lo", "up")
			if name != "e" {
				s.plug(i.E, fmt.Sprintf("/proc/%d/fd/%d", os.Getpid(), ns))
			}
		}
		// Addresses that the recorder can use, and that the router does not know as its own.
		s.Run("ip", "route", "add", "local", "198.18.7.0/24", "dev", "lo")
		return s
	}
	i.E = place("e", ASE, 1, 2)
	Check(t, i.E.Do(func() error { return os.WriteFile("/proc/sys/net/ipv4/ip_forward", []byte("1"), 0) }))
	i.R, i.X, i.V, i.C = place("r", ASR, 2, 2), place("x", 64510, 9, 2), place("v", ASV, 1, 1), place("c", 64511, 12, 2)
	i.Spokes, i.Recorders = []*Site{i.R, i.X, i.V, i.C}, []*Site{i.E, i.R, i.X, i.V, i.C}
	if withN {
		i.Spokes = append(i.Spokes, place("n", 64509, 13, 2))
	}
	for _, s := range i.Spokes {
		i.E.Run("ip", "address", "add", s.IPv6(1)+"/64", "dev", "to-"+s.Name, "nodad")
		s.Run("ip", "address", "add", s.IPv6(2)+"/64", "dev", "to-e", "nodad")
		s.Routes[fmt.Sprintf("198.19.%d.0/24", 100+s.Link)] = ""
	}
	return i
}

// OwnPromises is the line that gives the elector islandPromise.
const OwnPromises = `promise = "promises.toml"`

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
func mirrorOf(s *Site) string { return fmt.Sprintf("198.18.7.%d", 10+s.Link) }

const (
	AcceptedFeed = "\n[[feed]]\ntype = \"bgp\"\nshows = \"accepted\"\npeer = %q\nlocal_address = \"198.18.7.2\"\n"
	ReceivedFeed = "\n[[feed]]\ntype = \"bmp\"\nshows = \"received\"\nallow = [\"127.0.0.1\"]\n"
	sentFeed     = "\n[[feed]]\ntype = \"bgp\"\nshows = \"sent\"\nneighbor = %d\npeer = %q\nlocal_address = %q\n"
)

// Record configures, starts and enrols the recorders as their operators would. The
// elector's file gets the lines of promises, and its feed of imports.
func (i *Island) Record(promises, imports string) {
	Write(i.T, i.E.Dir, "promises.toml", fmt.Sprintf(islandPromise, Window))
	for _, s := range i.Recorders {
		head, feeds := "", fmt.Sprintf(AcceptedFeed+sentFeed, s.Address, ASE, s.Address, mirrorOf(s))
		if s == i.E {
			head, feeds = promises+"\n", imports
			for _, n := range i.Recorders[1:] {
				feeds += fmt.Sprintf(sentFeed, n.ASN, s.Address, mirrorOf(n))
			}
		}
		Write(i.T, s.Dir, "spider.toml", fmt.Sprintf(`role = "spider"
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
%s`, s.ASN, s.Address, head, feeds))
		s.StartRecorder()
	}
	for n, host := range i.Recorders {
		Eventually(i.T, "the recorder", func() bool { return strings.Contains(host.Log("recorder"), "msg=ready") })
		for _, guest := range i.Recorders[n+1:] {
			if host != i.R || guest != i.X { // the producers have no need of each other
				guest.Run("routeproof", "spider", "enroll", "-c", "spider.toml", host.Run("routeproof", "spider", "invite", "-c", "spider.toml", fmt.Sprint(guest.ASN)))
			}
		}
	}
}

// AwaitKept waits for a commitment, later than now, that every neighbour finds kept.
func (i *Island) AwaitKept() {
	i.T.Helper()
	now := time.Now()
	i.C.Await("a commitment that all find kept", func(r status.Recorder) bool {
		n := slices.IndexFunc(r.Neighbours, func(n status.Neighbour) bool { return n.ASN == ASE })
		if n < 0 || len(r.Neighbours[n].Promises) == 0 || r.Neighbours[n].Promises[0].State != status.Kept {
			return false
		}
		i.KeptAt = r.Neighbours[n].Promises[0].Commitment
		return i.KeptAt.After(now) && !slices.ContainsFunc(i.Recorders[1:], func(s *Site) bool {
			_, _, code := s.Try("routeproof", "spider", "verify", fmt.Sprint(ASE), "--at", i.KeptAt.Format(time.RFC3339))
			return code != 0
		})
	})
}

// WantNobodyAccused looks at every verification that any recorder has made.
func (i *Island) WantNobodyAccused() {
	i.T.Helper()
	for _, s := range i.Recorders {
		for line := range strings.Lines(s.Log("recorder")) {
			for _, word := range []string{"state=broken", "kind=promise_broken", "kind=route_unbacked", "kind=route_mismatch", "kind=log_damaged", "lost part of its log"} {
				if strings.Contains(line, word) {
					i.T.Errorf("on %s: %s", s.Name, line)
				}
			}
		}
		if files, _ := filepath.Glob(filepath.Join(s.Dir, "state", "evidence", "*")); len(files) > 0 {
			i.T.Errorf("%s holds the evidence %s", s.Name, files)
		}
	}
}
