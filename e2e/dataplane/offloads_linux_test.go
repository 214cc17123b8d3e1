package dataplane

import (
	"context"
	"net"
	"net/netip"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	. "github.com/routeproof/routeproof/e2e/internal/harness"
	"github.com/routeproof/routeproof/internal/ops/status"
	"github.com/routeproof/routeproof/internal/probe/frame"
	"github.com/routeproof/routeproof/internal/testbed/lab"
	. "github.com/routeproof/routeproof/internal/testbed/testenv"
)

const (
	burstBytes = 16_000
	atTC       = `attach = "tc"`
)

// A sender starts bulk traffic from a node, and returns the count of the bytes that have arrived intact.
type sender func(l *Lab, from string, to netip.Addr, burst int64) *atomic.Int64

// An offload is one way in which packets come to be merged on the path.
type offload struct {
	extra map[string]string
	// prepare holds a shell script for some nodes.
	prepare map[string]string
	from    string
	send    sender
	// mergedAt is a node and the neighbour whose packets it must see merged.
	mergedAt [2]string
}

// It runs alone, as a sender that stalls begins again with single heads, and GRO reorders those if their flow labels differ.
func TestATransitMergesAndSegmentsAgain(t *testing.T) {
	offload{
		prepare: map[string]string{"e": "ethtool -K to-v gro on", "r": "ethtool -K to-e gro on"},
		from:    "src", send: transferChunks, mergedAt: [2]string{"e", "v"},
	}.verify(t)
}

func TestOffloadsKeepWorkingAndAreVerified(t *testing.T) {
	t.Parallel()
	// The prover on e sees merged packets at TC, that on r in generic XDP, and that on p their segments.
	mixed := func(verifier string) map[string]string {
		return map[string]string{"verifier": verifier, "e/prover": atTC, "r/prover": `attach = "generic"`}
	}
	for name, c := range map[string]offload{
		"all at TC":   {extra: map[string]string{"verifier": atTC, "prover": atTC}, from: "src", send: transferChunks, mergedAt: [2]string{"dst", "p"}},
		"own traffic": {extra: mixed(`own_traffic = ["to-e"]`), from: "v", send: transferChunks, mergedAt: [2]string{"r", "e"}},
		"UDP GSO":     {extra: mixed(atTC), from: "src", send: sendSegmented, mergedAt: [2]string{"e", "v"}},
		"a fixed ID": {
			extra: mixed(atTC),
			prepare: map[string]string{
				"src": "ethtool -K to-v tso off; ip link set to-v gso_max_segs 1; nft 'add table ip t; add chain ip t c { type filter hook output priority 0; }; add rule ip t c ip id set 7'",
				"v":   "ethtool -K to-src gro on; echo 200000 >/sys/class/net/to-src/gro_flush_timeout",
				// That timer fires on either CPU, and veth keeps no order between them.
				"e": "echo 1 >/sys/class/net/to-v/queues/rx-0/rps_cpus",
			},
			from: "src", send: transferChunks, mergedAt: [2]string{"e", "v"},
		},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			c.verify(t)
		})
	}
}

func (c offload) verify(t *testing.T) {
	l := AloneInLab(t, lab.Settings{ProbeRate: 12, Extra: c.extra, DualStack: true})
	Tools(t, "ethtool", "ip", "nft", "sh")
	for node, script := range c.prepare {
		if out, err := l.CLI("lab", "exec", node, "--", "sh", "-ec", script).CombinedOutput(); err != nil {
			t.Fatalf("%s: %v\n%s", script, err, out)
		}
	}
	hosts, prefixes := []netip.Addr{lab.Sink.Addr(), lab.Sink6.Addr()}, []string{lab.Prefix.String(), lab.Prefix6.String()}
	transfers := []*atomic.Int64{c.send(l, c.from, hosts[0], burstBytes), c.send(l, c.from, hosts[1], burstBytes)}
	l.AwaitRuns(hosts...)
	for _, host := range hosts {
		wantMerged(l, c.mergedAt[0], c.mergedAt[1], host)
	}
	// The count begins once the flows are past their single heads.
	awaitEach(l, "v", "the first probes", func(r status.Route) bool { return r.Provers[2].Sent >= 25 }, prefixes...)
	start := l.CLIStatus()
	before := func(r status.Route) status.Route { return routeTo(start, r.Prefix.String()) }
	for _, r := range awaitEach(l, "v", "enough probes, and full coverage", func(r status.Route) bool {
		return isAlerting(r) || r.Provers[2].Sent >= before(r).Provers[2].Sent+120 && r.Runs && r.Coverage >= 0.95
	}, prefixes...) {
		l.WantAnsweredSince(before(r), r)
	}
	wantProgress(l, "to the end", transfers...)
	l.WantNoAlert()
}

// wantMerged wants most bytes to a host to reach a node in packets that are longer than its link allows.
func wantMerged(l *Lab, node, from string, host netip.Addr) {
	l.T.Helper()
	ctx, cancel := context.WithTimeout(l.T.Context(), FaultWithin)
	defer cancel()
	all, merged := 0, 0
	Check(l.T, l.CaptureAll(ctx, node, from, func(p frame.Packet, _ time.Duration) bool {
		if p.Key().Destination == host {
			if all += len(p.IP); len(p.IP) > 1500 {
				merged += len(p.IP)
			}
		}
		return all < 100*burstBytes
	}))
	if 2*merged <= all {
		l.T.Errorf("of %d bytes to %s, %d reached %s merged", all, host, merged, node)
	}
}

// sendSegmented sends four UDP flows as QUIC does, with one system call for each burst.
func sendSegmented(l *Lab, from string, to netip.Addr, burst int64) *atomic.Int64 {
	const segment = 1200
	var received atomic.Int64
	var running sync.WaitGroup
	var in net.PacketConn
	Check(l.T, l.Do("dst", func() (err error) {
		in, err = net.ListenPacket("udp", netip.AddrPortFrom(to, 0).String())
		return err
	}))
	l.T.Cleanup(func() { _ = in.Close(); running.Wait() })
	running.Go(func() {
		for data := make([]byte, burst); ; {
			n, _, err := in.ReadFrom(data)
			if err != nil {
				return
			}
			if received.Add(int64(n)); n != segment && int64(n) != burst%segment {
				l.T.Errorf("a datagram of %d bytes arrived", n)
			}
		}
	})
	for range 4 {
		out := Must(l.Dialer(from)(l.T.Context(), "udp", in.LocalAddr().String())).(*net.UDPConn)
		Check(l.T, Must(out.SyscallConn()).Control(func(fd uintptr) {
			Check(l.T, unix.SetsockoptInt(int(fd), unix.IPPROTO_UDP, unix.UDP_SEGMENT, segment))
			Check(l.T, unix.SetsockoptInt(int(fd), unix.IPPROTO_IP, unix.IP_MTU_DISCOVER, unix.IP_PMTUDISC_DO))
		}))
		running.Go(func() {
			defer out.Close()
			for data := make([]byte, burst); l.T.Context().Err() == nil; time.Sleep(12 * time.Millisecond) {
				_, _ = out.Write(data)
			}
		})
	}
	return &received
}
