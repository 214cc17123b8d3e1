package mmsg

import (
	"net/netip"

	"golang.org/x/sys/unix"
)

// Source returns the address that the kernel would give a packet to a destination. It sends nothing.
func Source(to netip.Addr) (netip.Addr, error) {
	fd, err := unix.Socket(Family(to), unix.SOCK_DGRAM|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return netip.Addr{}, err
	}
	defer unix.Close(fd)
	if err := unix.Connect(fd, Sockaddr(netip.AddrPortFrom(to, 9))); err != nil {
		return netip.Addr{}, err
	}
	switch local, err := unix.Getsockname(fd); local := local.(type) {
	case *unix.SockaddrInet4:
		return netip.AddrFrom4(local.Addr), nil
	case *unix.SockaddrInet6:
		return netip.AddrFrom16(local.Addr), nil
	default:
		return netip.Addr{}, err
	}
}
