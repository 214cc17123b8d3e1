//go:build linux

package bpf

import (
	"errors"
	"math/bits"
	"net"
	"net/netip"
	"os"
	"runtime"
	"testing"
	"time"

	"github.com/cilium/ebpf"
	"github.com/vishvananda/netlink"
	"github.com/vishvananda/netns"
	"golang.org/x/sys/unix"

	"github.com/routeproof/routeproof/internal/sys/namespace"
	. "github.com/routeproof/routeproof/internal/testbed/testenv"
)

// enter moves the test into a new network namespace, on one CPU so that packets
// keep their order. Its thread ends with it.
func enter(t *testing.T) {
	Kernel(t)
	runtime.LockOSThread()
	pin(t, 0)
	ns := Must(namespace.New())
	defer ns.Close()
	Check(t, netns.Set(ns))
}

func up(t *testing.T, names ...string) {
	for _, name := range names {
		Check(t, netlink.LinkSetUp(Must(netlink.LinkByName(name))))
	}
}

func veth(t *testing.T, a, b string) {
	attrs := netlink.NewLinkAttrs()
	attrs.Name, attrs.MTU, attrs.NumRxQueues, attrs.NumTxQueues = a, 9000, 1, 1
	pair := netlink.NewVeth(attrs)
	pair.PeerName = b
	Check(t, netlink.LinkAdd(pair))
	up(t, a, b)
}

// bridged makes the path wire ── in ═ out ── far, where ═ is a bridge.
func bridged(t *testing.T) {
	veth(t, "wire", "in")
	veth(t, "out", "far")
	bridge := &netlink.Bridge{LinkAttrs: netlink.LinkAttrs{Name: "bridge"}}
	Check(t, netlink.LinkAdd(bridge))
	for _, name := range []string{"in", "out"} {
		Check(t, netlink.LinkSetMaster(Must(netlink.LinkByName(name)), bridge))
	}
	up(t, "bridge")
	eventually(t, "the bridge to forward", func() bool {
		return Must(netlink.LinkByName("in")).Attrs().OperState == netlink.OperUp && Must(netlink.LinkByName("out")).Attrs().OperState == netlink.OperUp
	})
}

// sender returns a function that puts a frame on an interface.
func sender(t *testing.T, name string) func([]byte) {
	fd := Must(unix.Socket(unix.AF_PACKET, unix.SOCK_RAW|unix.SOCK_CLOEXEC, 0))
	t.Cleanup(func() { _ = unix.Close(fd) })
	index := Must(FindInterface(name)).Index
	return func(f []byte) {
		Check(t, unix.Sendto(fd, f, 0, &unix.SockaddrLinklayer{Ifindex: index, Protocol: bits.ReverseBytes16(uint16(f[12])<<8 | uint16(f[13]))}))
	}
}

func tun(t *testing.T, name string) *os.File {
	fd := Must(unix.Open("/dev/net/tun", unix.O_RDWR|unix.O_CLOEXEC|unix.O_NONBLOCK, 0))
	request := Must(unix.NewIfreq(name))
	request.SetUint16(unix.IFF_TUN | unix.IFF_NO_PI)
	Check(t, unix.IoctlIfreq(fd, unix.TUNSETIFF, request))
	Check(t, unix.IoctlSetInt(fd, unix.TUNSETOFFLOAD, unix.TUN_F_CSUM)) // older kernels merge UDP only with it
	up(t, name)
	file := os.NewFile(uintptr(fd), name)
	t.Cleanup(func() { _ = file.Close() })
	return file
}

func network(p netip.Prefix) *net.IPNet {
	return &net.IPNet{IP: p.Addr().AsSlice(), Mask: net.CIDRMask(p.Bits(), p.Addr().BitLen())}
}

func eventually(t *testing.T, what string, done func() bool) {
	t.Helper()
	for deadline := time.Now().Add(30 * time.Second); !done(); time.Sleep(time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatal("gave up waiting for ", what)
		}
	}
}

// bpffs mounts one for the test.
func bpffs(t *testing.T) string {
	Kernel(t)
	dir := t.TempDir()
	Check(t, unix.Mount("bpf", dir, "bpf", 0, ""))
	t.Cleanup(func() { Check(t, unix.Unmount(dir, unix.MNT_DETACH)) })
	return dir
}

// tcMode is what TC turns out to be on this kernel.
func tcMode(t *testing.T, s *Stamper) Mode {
	veth(t, "try", "try-peer")
	defer func() { Check(t, netlink.LinkDel(Must(netlink.LinkByName("try")))) }()
	h, err := attachLink(Must(s.links.family.program(stampJob.variant(Interface{Ethernet: true}, TC))), site{stampJob, Must(FindInterface("try")).Index}, TC)
	if errors.Is(err, ebpf.ErrNotSupported) {
		return Clsact
	}
	Check(t, errors.Join(err, h.detach()))
	return TC
}

// synced fails unless every interface has its program, and returns their modes.
func synced(t *testing.T) func([]Attachment, error) []Mode {
	return func(states []Attachment, err error) (modes []Mode) {
		t.Helper()
		Check(t, err)
		for _, s := range states {
			Check(t, s.Err)
			modes = append(modes, s.Mode)
		}
		return modes
	}
}

// A pair is a verifier and a prover that share secrets. Route 1 has fragments, and route 2 whole tags.
type pair struct {
	*Stamper
	prover *Extractor
	next   uint64
}

const pairSecrets = 4000

func newPair(t *testing.T) *pair {
	p := &pair{Stamper: newStamper(t, StampOptions{StampMPLS: true}), prover: newExtractor(t, 1024, secrets(pairSecrets)...)}
	p.SetPlan(wholeRoute, Plan{Whole: true, MTU: 9000})
	p.carry(t, fragmentRoute)
	return p
}

func (p *pair) carry(t *testing.T, route RouteID) {
	Check(t, errors.Join(p.Assign(netip.PrefixFrom(destination, 24), route), p.Assign(netip.PrefixFrom(destination6, 48), route)))
	p.SetProbability(route, 1)
}

// probe sends until three probes have left, and wants the prover to see each as it was sent.
func (p *pair) probe(t *testing.T, what string, route RouteID, send func()) (hit Hit) {
	t.Helper()
	p.carry(t, route)
	for range 3 {
		tag, sent := tagNumber(p.next), []Sent(nil)
		p.Enqueue(route, tag.Fragments(), p.next)
		p.next++
		eventually(t, what+": a probe to leave", func() bool {
			for range 8 {
				send()
			}
			sent = drain(t, p.Drain)
			return len(sent) > 0
		})
		eventually(t, what+": the prover to see it", func() bool {
			for _, h := range drain(t, p.prover.Drain) {
				if h.Secret == tag.Secret && h.Masked == tag.Masked {
					hit = h
				}
			}
			return hit.Secret == tag.Secret
		})
		if s := sent[0]; hit.Source != s.Source || hit.Destination != s.Destination || hit.Length != s.Length {
			t.Errorf("%s: sent %+v, seen %+v", what, s, hit)
		}
	}
	return hit
}
