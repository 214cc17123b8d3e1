//go:build linux

// Package transit is node e's misbehaviour, for the faults that the kernel's
// forwarding cannot make. The lab steers packets to it through a TUN device. It
// knows all of our source code, and none of the other networks' secrets.
package transit

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"net/netip"
	"os"
	"sync"
	"time"

	"golang.org/x/sys/unix"

	"github.com/routeproof/routeproof/internal/frame"
	"github.com/routeproof/routeproof/internal/mmsg"
	"github.com/routeproof/routeproof/internal/random"
)

const (
	// Device is the TUN device. It goes, with its routes, when the process does.
	Device = "transit"
	// DetourMark is the socket mark that the lab routes to x.
	DetourMark = 1
)

// Options choose a behaviour.
type Options struct {
	Kind  string
	Share float64
	// ByPacket draws the share packet by packet, not flow by flow.
	ByPacket bool
	// Verifier is where replies go.
	Verifier netip.Addr
}

type delayed struct {
	due    time.Time
	packet frame.IPv4
}

type transit struct {
	Options
	onward, detour int // raw sockets
	random         *rand.Rand
	later          chan delayed
	flows          map[frame.Flow]*flowState
}

type flowState struct {
	chosen  bool
	packets int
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
	t := &transit{Options: o, random: random.New(), later: make(chan delayed, 1<<16), flows: map[frame.Flow]*flowState{}}
	for mark, fd := range []*int{&t.onward, DetourMark: &t.detour} {
		if *fd, err = unix.Socket(unix.AF_INET, unix.SOCK_RAW|unix.SOCK_CLOEXEC, unix.IPPROTO_RAW); err != nil {
			return err
		}
		defer unix.Close(*fd)
		mmsg.GrowBuffers(*fd, 4<<20)
		if err := unix.SetsockoptInt(*fd, unix.SOL_SOCKET, unix.SO_MARK, mark); err != nil {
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
				send(t.onward, d.packet)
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
	// The packet goes behind an Ethernet header, which package frame expects.
	buffer := make([]byte, 14+1<<16)
	buffer[12] = 0x08
	for {
		n, err := tun.Read(buffer[14:])
		if errors.Is(err, os.ErrClosed) {
			return nil
		} else if err != nil {
			return err
		}
		ip := frame.FindIPv4(buffer[:14+n])
		if ip == nil {
			continue
		}
		handle, isReply := b.data, netip.AddrFrom4(ip.Flow().Destination) == t.Verifier
		if isReply {
			handle = b.reply
		}
		if handle != nil && t.affects(ip, isReply) {
			handle(t, ip)
		} else {
			t.forward(ip)
		}
	}
}

func (t *transit) flow(ip frame.IPv4) *flowState {
	f := t.flows[ip.Flow()]
	if f == nil {
		if len(t.flows) == maxFlows {
			clear(t.flows)
		}
		f = &flowState{chosen: t.random.Float64() < t.Share}
		t.flows[ip.Flow()] = f
	}
	return f
}

func (t *transit) affects(ip frame.IPv4, isReply bool) bool {
	if t.ByPacket || isReply {
		return t.random.Float64() < t.Share
	}
	return t.flow(ip).chosen
}

// send loses a packet that the kernel refuses, as a router would.
func send(fd int, ip frame.IPv4) {
	_ = unix.Sendto(fd, ip, 0, &unix.SockaddrInet4{Addr: ip.Flow().Destination})
}

func (t *transit) forward(ip frame.IPv4) { send(t.onward, ip) }
func (t *transit) divert(ip frame.IPv4)  { send(t.detour, ip) }

// forwardAfter keeps packets in the order of the calls.
func (t *transit) forwardAfter(d time.Duration, ip frame.IPv4) {
	select {
	case t.later <- delayed{time.Now().Add(d), append(frame.IPv4(nil), ip...)}:
	default:
	}
}
