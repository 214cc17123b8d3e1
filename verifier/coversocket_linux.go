package verifier

import (
	"encoding/binary"
	"errors"
	"fmt"
	"net/netip"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/routeproof/routeproof/internal/ops/logonce"
	"github.com/routeproof/routeproof/internal/probe/frame"
	"github.com/routeproof/routeproof/internal/probe/protocol"
	"github.com/routeproof/routeproof/internal/sys/mmsg"
)

const (
	coverSize   = 64
	discardPort = 9
	// ipv6FlowInfo is IPV6_FLOWINFO, the control message that sets a packet's label.
	ipv6FlowInfo = 11
)

// A coverSocket sends probes on packets of our own, and writes their tags itself.
type coverSocket struct {
	fds     map[int]int // by family, once needed
	port    uint16
	problem logonce.Problem
}

// A coverFlow goes to the discard port.
type coverFlow struct {
	from netip.AddrPort
	to   netip.Addr
}

func (f coverFlow) packet() ([]byte, frame.Packet) {
	bytes := frame.UDP(f.from, netip.AddrPortFrom(f.to, discardPort), coverSize)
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
	if mmsg.GrowBuffers(fd, 4<<20); c.fds == nil {
		c.fds = map[int]int{}
	}
	c.fds[family] = fd
	return fd, nil
}

func (c *coverSocket) close() {
	for _, fd := range c.fds {
		_ = unix.Close(fd)
	}
}

// sendProbe sends a tag as a carrier would on users' packets that come back to back.
func (c *coverSocket) sendProbe(f coverFlow, carrier protocol.Carrier, tag protocol.Tag) error {
	if carrier == protocol.CarrierOption {
		bytes, p := f.packet()
		return c.send(p.WithTag(bytes, tag.Bytes())[p.Offset:], f.to)
	}
	fragments := tag.Fragments()
	return c.sendFragments(f, fragments[:]...)
}

func (c *coverSocket) sendFragments(f coverFlow, fragments ...uint16) error {
	_, p := f.packet()
	for _, fragment := range fragments {
		p.SetFragment(fragment)
		if err := c.send(p.IP, f.to); err != nil {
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
