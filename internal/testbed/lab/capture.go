//go:build linux

package lab

import (
	"context"
	"encoding/binary"
	"encoding/json"
	"errors"
	"math/bits"
	"net/netip"
	"os"
	"path/filepath"
	"slices"
	"time"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/routeproof/routeproof/internal/probe/frame"
	"github.com/routeproof/routeproof/internal/probe/protocol"
	"github.com/routeproof/routeproof/internal/sys/clock"
	"github.com/routeproof/routeproof/internal/sys/mmsg"
	"github.com/routeproof/routeproof/internal/testbed/distinguish"
)

// Capture passes on the IPv4 packets that cross a link, in either direction, with
// the kernel's time for each, until keep returns false or ctx ends.
func (l *Lab) Capture(ctx context.Context, node, toward string, keep func(frame.IPv4, time.Duration) bool) error {
	fd := -1
	err := l.OnLink(node, toward, func(link netlink.Link) (err error) {
		if fd, err = unix.Socket(unix.AF_PACKET, unix.SOCK_RAW|unix.SOCK_CLOEXEC, 0); err != nil {
			return err
		}
		mmsg.GrowBuffers(fd, 64<<20)
		return errors.Join(
			unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_TIMESTAMPNS, 1),
			unix.SetsockoptTimeval(fd, unix.SOL_SOCKET, unix.SO_RCVTIMEO, &unix.Timeval{Usec: 100_000}),
			unix.Bind(fd, &unix.SockaddrLinklayer{Protocol: bits.ReverseBytes16(unix.ETH_P_ALL), Ifindex: link.Attrs().Index}),
		)
	})
	defer unix.Close(fd)
	epoch := time.Now().Add(-clock.Now())
	for data, control := make([]byte, 1<<16), make([]byte, 64); err == nil && ctx.Err() == nil; {
		var n int
		if n, _, _, _, err = unix.Recvmsg(fd, data, control, 0); errors.Is(err, unix.EAGAIN) || errors.Is(err, unix.EINTR) {
			err = nil
		} else if ip := frame.FindIPv4(data[:max(n, 0)]); err == nil && ip != nil {
			stamp := control[unix.SizeofCmsghdr:]
			at := time.Unix(int64(binary.NativeEndian.Uint64(stamp)), int64(binary.NativeEndian.Uint64(stamp[8:])))
			if !keep(ip, at.Sub(epoch)) {
				break
			}
		}
	}
	return err
}

// maxObserved bounds the memory of Observe.
const maxObserved = 3_000_000

// Observe records what e sees on its link to v, and labels it with the verifier's
// secrets: the probes among the packets, and the replies of r and of p.
func (l *Lab) Observe(ctx context.Context, d time.Duration) (packets []distinguish.Packet, replies []distinguish.Reply, err error) {
	ctx, cancel := context.WithTimeout(ctx, d)
	defer cancel()
	err = l.Capture(ctx, "e", "v", func(ip frame.IPv4, at time.Duration) bool {
		flow := ip.Flow()
		if to := netip.AddrFrom4(flow.Destination); Prefix.Contains(to) && ip.Eligible() {
			packets = append(packets, distinguish.Packet{Time: at, Flow: flow, ID: ip.ID(), Length: len(ip)})
		} else if to == Address("v", "e") && flow.Protocol == unix.IPPROTO_UDP && len(ip) == 28+protocol.ReplySize {
			replies = append(replies, distinguish.Reply{Time: at, Packet: slices.Clone(ip)})
		}
		return len(packets)+len(replies) < maxObserved
	})
	if err != nil {
		return nil, nil, err
	}
	tuples, err := l.spentTuples()
	passed := labelProbes(packets, tuples)
	var labelled []distinguish.Reply
	for _, r := range replies {
		if p, ok := passed[binary.BigEndian.Uint64(r.Packet[28:])]; ok && p.prover != ASN["e"] {
			r.Second, r.Delay = p.prover == ASN["p"], r.Time-p.at
			labelled = append(labelled, r)
		}
	}
	if err == nil && len(labelled) < 20 {
		err = errors.New("too few probes passed e; the lab needs traffic, and no fault")
	}
	return packets, labelled, err
}

type spentTuple struct {
	handle uint64
	prover uint32
	at     time.Duration
}

// spentTuples reads the verifier's stored grants, and returns their tuples by secret.
func (l *Lab) spentTuples() (map[uint64]spentTuple, error) {
	tuples := map[uint64]spentTuple{}
	paths, _ := filepath.Glob(l.Path("v", "verifier-state", "grants", "*.json")) // the pattern is well formed
	for _, path := range paths {
		var stored struct {
			Record struct {
				Grant protocol.Grant
				Spent uint32
			}
		}
		data, err := os.ReadFile(path)
		if err != nil || json.Unmarshal(data, &stored) != nil {
			return nil, errors.Join(err, errors.New("cannot read the verifier's grants"))
		}
		e := protocol.NewExpander(stored.Record.Grant)
		for i := range stored.Record.Spent {
			tuples[e.Secret(i)] = spentTuple{handle: e.Handle(i), prover: stored.Record.Grant.Prover}
		}
	}
	return tuples, nil
}

// labelProbes marks the probes, and returns them by handle.
func labelProbes(packets []distinguish.Packet, tuples map[uint64]spentTuple) map[uint64]spentTuple {
	passed, windows := map[uint64]spentTuple{}, map[frame.Flow][]int{}
	for i, p := range packets {
		w := windows[p.Flow]
		w = append(w, i)
		if windows[p.Flow] = w[max(0, len(w)+1-protocol.Fragments):]; len(w) < protocol.Fragments {
			continue
		}
		var secret uint64
		for _, j := range w[:4] {
			secret = secret<<16 | uint64(packets[j].ID)
		}
		if t, ok := tuples[secret]; ok {
			t.at, packets[w[0]].Starts = p.Time, true
			passed[t.handle] = t
			for _, j := range w {
				packets[j].Probe = true
			}
		}
	}
	return passed
}
