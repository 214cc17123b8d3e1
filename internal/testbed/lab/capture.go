//go:build linux

package lab

import (
	"context"
	"encoding/binary"
	"encoding/json"
	"errors"
	"maps"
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
	return l.CaptureAll(ctx, node, toward, func(p frame.Packet, at time.Duration) bool { return p.V6() || keep(p.IP, at) })
}

// CaptureAll is Capture for both families.
func (l *Lab) CaptureAll(ctx context.Context, node, toward string, keep func(frame.Packet, time.Duration) bool) error {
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
	for data, control := make([]byte, 1<<17), make([]byte, 64); err == nil && ctx.Err() == nil; {
		var n int
		if n, _, _, _, err = unix.Recvmsg(fd, data, control, 0); errors.Is(err, unix.EAGAIN) || errors.Is(err, unix.EINTR) {
			err = nil
		} else if p, ok := frame.Parse(data[:max(n, 0)]); err == nil && ok {
			stamp := control[unix.SizeofCmsghdr:]
			at := time.Unix(int64(binary.NativeEndian.Uint64(stamp)), int64(binary.NativeEndian.Uint64(stamp[8:])))
			if !keep(p, at.Sub(epoch)) {
				break
			}
		}
	}
	return err
}

// maxObserved bounds the memory of Observe.
const maxObserved = 2_000_000

// An Observation is what e saw on its link to v, labelled with the verifier's secrets.
type Observation struct {
	// Routes has the runs to each of the lab's Targets.
	Routes []distinguish.Trace
	// Replies are those of r and of p.
	Replies []distinguish.Reply
}

// Observe records the link between v and e. It listens at v's end, as the lab's nodes
// share their CPUs, and the time that e's own prover takes would pass for the verifier's.
func (l *Lab) Observe(ctx context.Context, d time.Duration) (Observation, error) {
	s, err := l.settings()
	if err != nil {
		return Observation{}, err
	}
	ctx, cancel := context.WithTimeout(ctx, d)
	defer cancel()
	targets, verifier := s.Targets(), family{s.IPv6}.address("v", "e")
	o := Observation{Routes: make([]distinguish.Trace, len(targets))}
	var replies []distinguish.Reply
	err = l.CaptureAll(ctx, "v", "e", func(p frame.Packet, at time.Duration) bool {
		to, kept := p.Key().Destination, len(replies)
		if i := routeOf(targets, to); i >= 0 && targets[i].bears(p) {
			o.Routes[i].Add(p, at)
		} else if to == verifier && p.Protocol == unix.IPPROTO_UDP && len(p.IP) == p.Transport+8+protocol.ReplySize {
			replies = append(replies, distinguish.Reply{Time: at, Packet: slices.Clone(p.IP)})
		}
		for _, route := range o.Routes {
			kept += len(route.Runs)
		}
		return kept < maxObserved
	})
	if err != nil {
		return o, err
	}
	tuples, err := l.spentTuples()
	passed := map[uint64]spentTuple{}
	for _, route := range o.Routes {
		maps.Copy(passed, labelProbes(route.Runs, tuples))
	}
	for _, r := range replies {
		if p, ok := passed[binary.BigEndian.Uint64(r.Packet[len(r.Packet)-protocol.ReplySize:])]; ok && p.prover != ASN["e"] {
			r.Second, r.Delay = p.prover == ASN["p"], r.Time-p.at
			o.Replies = append(o.Replies, r)
		}
	}
	if err == nil && len(o.Replies) < 20 {
		err = errors.New("too few probes passed e; the lab needs traffic, a carrier, and no fault")
	}
	return o, err
}

// routeOf returns the index of the target that an address belongs to, or -1. The longer prefixes come last.
func routeOf(targets []Target, to netip.Addr) int {
	for i, t := range slices.Backward(targets) {
		if t.Prefix.Contains(to) {
			return i
		}
	}
	return -1
}

// bears reports whether the target's carrier is on a packet.
func (t Target) bears(p frame.Packet) bool {
	if t.Carrier == protocol.CarrierOption {
		return p.Tags > 0
	}
	return !p.Reserved && (p.V6() || p.Key().DF)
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
func labelProbes(runs []distinguish.Run, tuples map[uint64]spentTuple) map[uint64]spentTuple {
	passed, windows := map[uint64]spentTuple{}, map[frame.Key][]int{}
	for i, r := range runs {
		var secret uint64
		w := windows[r.Flow]
		w = append(w, i)
		windows[r.Flow] = w[max(0, len(w)+1-protocol.Fragments):]
		switch {
		case r.Tag != nil:
			w, secret = []int{i}, binary.BigEndian.Uint64(r.Tag)
		case len(w) < protocol.Fragments:
			continue
		default:
			for _, j := range w[:4] {
				secret = secret<<16 | uint64(runs[j].ID)
			}
		}
		if t, ok := tuples[secret]; ok {
			t.at, runs[w[0]].Starts = r.Time, true
			passed[t.handle] = t
			for _, j := range w {
				runs[j].Probe = true
			}
		}
	}
	return passed
}
