//go:build linux

// Package transit is node e's misbehaviour, for the faults that the kernel's
// forwarding cannot make. The lab steers packets to it through a TUN device. It
// knows all of our source code, and none of the other networks' secrets.
package transit

import (
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"math/rand/v2"
	"net/netip"
	"os"
	"slices"
	"sync"
	"time"

	"golang.org/x/sys/unix"

	"github.com/routeproof/routeproof/internal/probe/frame"
	"github.com/routeproof/routeproof/internal/probe/protocol"
	"github.com/routeproof/routeproof/internal/sys/mmsg"
	"github.com/routeproof/routeproof/internal/sys/random"
)

const (
	// Device is the TUN device. It goes, with its routes, when the process does.
	Device = "transit"
	// DetourMark is the socket mark that the lab routes to x.
	DetourMark = 1
	// LabelECMP is the behaviour that is only the longer of two equal-cost paths.
	LabelECMP = "label-ecmp"
)

// Options choose a behaviour.
type Options struct {
	Kind  string
	Share float64
	// ByPacket draws the share packet by packet, not flow by flow.
	ByPacket bool
	// Verifier holds the addresses at which the lab's verifier may listen for replies.
	Verifier []netip.Addr
}

type delayed struct {
	due    time.Time
	packet frame.Packet
}

type transit struct {
	Options
	sockets map[outlet]int
	random  *rand.Rand
	later   chan delayed
	flows   map[frame.Key]*flowState
	began   time.Time
	// junked counts the datagrams that junk has sent.
	junked int
	// waiting holds the tags that repack has yet to place.
	waiting map[shape][]tag
}

// An outlet names a raw socket.
type outlet struct{ family, mark int }

type flowState struct {
	chosen  bool
	packets int
	// number is its place among the flows, and window its last six fragments.
	number int
	window tag
	// tagged is set once it has had a whole tag.
	tagged bool
	run    runState
}

// maxFlows bounds memory under traffic of many short flows.
const maxFlows = 1 << 16

// Run misbehaves until ctx ends. It calls ready once the device exists.
func Run(ctx context.Context, o Options, ready func() error) error {
	behave, ok := behaviours[o.Kind]
	if !ok {
		return fmt.Errorf("there is no behaviour %q", o.Kind)
	}
	tun, err := openTUN()
	if err != nil {
		return fmt.Errorf("make a TUN device: %w; this fault needs /dev/net/tun (modprobe tun)", err)
	}
	defer tun.Close()
	t := &transit{
		Options: o, random: random.New(), later: make(chan delayed, 1<<16), began: time.Now(),
		flows: map[frame.Key]*flowState{}, sockets: map[outlet]int{}, waiting: map[shape][]tag{},
	}
	for _, o := range []outlet{{unix.AF_INET, 0}, {unix.AF_INET, DetourMark}, {unix.AF_INET6, 0}, {unix.AF_INET6, DetourMark}} {
		fd, err := unix.Socket(o.family, unix.SOCK_RAW|unix.SOCK_CLOEXEC, unix.IPPROTO_RAW)
		if errors.Is(err, unix.EAFNOSUPPORT) {
			continue
		} else if err != nil {
			return err
		}
		defer unix.Close(fd)
		t.sockets[o] = fd
		mmsg.GrowBuffers(fd, 4<<20)
		if err := unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_MARK, o.mark); err != nil {
			return err
		}
	}
	if err := ready(); err != nil {
		return err
	}

	var delayer sync.WaitGroup
	defer delayer.Wait()
	defer close(t.later)
	delayer.Go(func() {
		for d := range t.later {
			if ctx.Err() == nil {
				time.Sleep(time.Until(d.due))
				t.forward(d.packet)
			}
		}
	})
	defer context.AfterFunc(ctx, func() { _ = tun.Close() })()
	return t.pump(tun, behave)
}

func openTUN() (*os.File, error) {
	fd, err := unix.Open("/dev/net/tun", unix.O_RDWR|unix.O_CLOEXEC|unix.O_NONBLOCK, 0)
	if err != nil {
		return nil, err
	}
	request, err := unix.NewIfreq(Device)
	if err == nil {
		request.SetUint16(unix.IFF_TUN | unix.IFF_NO_PI)
		err = unix.IoctlIfreq(fd, unix.TUNSETIFF, request)
	}
	if err != nil {
		return nil, errors.Join(err, unix.Close(fd))
	}
	return os.NewFile(uintptr(fd), Device), nil
}

func (t *transit) pump(tun *os.File, b behaviour) error {
	buffer := make([]byte, 1<<16)
	for {
		n, err := tun.Read(buffer)
		if errors.Is(err, os.ErrClosed) {
			return nil
		} else if err != nil {
			return err
		}
		p, ok := frame.ParseIP(buffer[:n])
		if !ok || !p.Key().Destination.IsGlobalUnicast() {
			continue
		}
		handle, isReply := b.data, p.Protocol == udp && destinationPort(p) == protocol.ReplyPort
		if isReply {
			handle = b.reply
		} else if b.runs {
			t.flow(p).run.see(p)
		}
		if handle != nil && t.affects(p, isReply) {
			handle(t, p)
		} else {
			t.forward(p)
		}
	}
}

func destinationPort(p frame.Packet) uint16 {
	ports := p.Key().Ports
	return binary.BigEndian.Uint16(ports[2:])
}

func clone(p frame.Packet) frame.Packet {
	p.IP = slices.Clone(p.IP)
	return p
}

func (t *transit) flow(p frame.Packet) *flowState {
	f := t.flows[p.Key()]
	if f == nil {
		if len(t.flows) == maxFlows {
			clear(t.flows)
		}
		f = &flowState{chosen: t.random.Float64() < t.Share, number: len(t.flows)}
		t.flows[p.Key()] = f
	}
	return f
}

func (t *transit) affects(p frame.Packet, isReply bool) bool {
	if t.ByPacket || isReply {
		return t.random.Float64() < t.Share
	}
	return t.flow(p).chosen
}

// send loses a packet that the kernel refuses, as a router would.
func (t *transit) send(mark int, p frame.Packet) {
	to := p.Key().Destination
	_ = unix.Sendto(t.sockets[outlet{mmsg.Family(to), mark}], p.IP, 0, mmsg.Sockaddr(netip.AddrPortFrom(to, 0)))
}

func (t *transit) forward(p frame.Packet) { t.send(0, p) }
func (t *transit) divert(p frame.Packet)  { t.send(DetourMark, p) }

// forwardAfter keeps packets in the order of the calls.
func (t *transit) forwardAfter(d time.Duration, p frame.Packet) {
	select {
	case t.later <- delayed{time.Now().Add(d), clone(p)}:
	default:
	}
}
