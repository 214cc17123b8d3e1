package verifier

import (
	"encoding/binary"
	"errors"
	"fmt"
	"net/netip"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/routeproof/routeproof/internal/probe/engine"
	"github.com/routeproof/routeproof/internal/probe/frame"
	"github.com/routeproof/routeproof/internal/probe/protocol"
	"github.com/routeproof/routeproof/internal/sys/mmsg"
)

const (
	discardPort = 9
	// ipv6FlowInfo is IPV6_FLOWINFO, the control message that sets a packet's label.
	ipv6FlowInfo = 11
)

// A coverSocket is the engine.Sender. Its packets go to the discard port.
type coverSocket struct {
	own netip.Addr  // the source of those of its family
	fds map[int]int // by family, once needed
}

func coverPacket(f engine.Flow) ([]byte, frame.Packet) {
	bytes := frame.UDP(f.From, netip.AddrPortFrom(f.To, discardPort), engine.CoverSize)
	p, _ := frame.Parse(bytes) // it is well formed
	return bytes, p
}

func (c *coverSocket) open(family int) (int, error) {
	if fd, ok := c.fds[family]; ok {
		return fd, nil
	}
	fd, err := unix.Socket(family, unix.SOCK_RAW|unix.SOCK_CLOEXEC|unix.SOCK_NONBLOCK, unix.IPPROTO_RAW)
	if errors.Is(err, unix.EPERM) {
		return 0, errors.New("cover traffic needs a raw socket; run as root, or with CAP_NET_RAW")
	} else if err != nil {
		return 0, fmt.Errorf("open a socket for cover traffic: %w", err)
	}
	mmsg.GrowBuffers(fd, 4<<20)
	c.fds[family] = fd
	return fd, nil
}

func (c *coverSocket) close() {
	for _, fd := range c.fds {
		_ = unix.Close(fd)
	}
}

func (c *coverSocket) Source(to netip.Addr) (netip.Addr, error) {
	if c.own.Is4() == to.Is4() {
		return c.own, nil
	}
	from, err := mmsg.Source(to)
	if err != nil {
		return from, fmt.Errorf("send cover traffic to %s: %w; check the route", to, err)
	}
	return from, nil
}

func (c *coverSocket) SendProbe(f engine.Flow, carrier protocol.Carrier, tag protocol.Tag) error {
	if carrier == protocol.CarrierOption {
		bytes, p := coverPacket(f)
		return c.send(p.WithTag(bytes, tag.Bytes())[p.Offset:], f.To)
	}
	fragments := tag.Fragments()
	return c.SendFragments(f, fragments[:]...)
}

func (c *coverSocket) SendFragments(f engine.Flow, fragments ...uint16) error {
	_, p := coverPacket(f)
	for _, fragment := range fragments {
		p.SetFragment(fragment)
		if err := c.send(p.IP, f.To); err != nil {
			return err
		}
	}
	return nil
}

func (c *coverSocket) send(ip []byte, to netip.Addr) error {
	fd, err := c.open(mmsg.Family(to))
	if err != nil {
		return err
	}
	// Told the label, this router's own ECMP hashes on it, as it would on a forwarded packet's.
	var control []byte
	if to.Is6() {
		control = make([]byte, unix.CmsgSpace(4))
		header := (*unix.Cmsghdr)(unsafe.Pointer(&control[0]))
		header.Level, header.Type = unix.IPPROTO_IPV6, ipv6FlowInfo
		header.SetLen(unix.CmsgLen(4))
		binary.BigEndian.PutUint32(control[unix.CmsgLen(0):], binary.BigEndian.Uint32(ip)&0xfffff)
	}
	address := mmsg.Sockaddr(netip.AddrPortFrom(to, 0))
	err = unix.Sendmsg(fd, ip, control, address, 0)
	if errors.Is(err, unix.EINVAL) && control != nil { // where some process leases labels, others are refused
		err = unix.Sendmsg(fd, ip, nil, address, 0)
	}
	if err != nil {
		return fmt.Errorf("send cover traffic to %s: %w; check the route and the firewall", to, err)
	}
	return nil
}
