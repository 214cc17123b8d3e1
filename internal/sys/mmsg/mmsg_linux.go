// Package mmsg sends and receives datagrams in batches, without allocating.
package mmsg

import (
	"errors"
	"math/bits"
	"net/netip"
	"unsafe"

	"golang.org/x/sys/unix"
)

// header is the kernel's struct mmsghdr.
type header struct {
	unix.Msghdr
	length uint32
}

// A Batch is a fixed set of message buffers, for sending or for receiving. It is not safe for concurrent use.
type Batch struct {
	headers []header
	vectors []unix.Iovec
	names   []unix.RawSockaddrInet6 // each has room for either family
	data    []byte
	size    int
}

// NewBatch returns count buffers of size bytes.
func NewBatch(count, size int) *Batch {
	b := &Batch{
		headers: make([]header, count), vectors: make([]unix.Iovec, count),
		names: make([]unix.RawSockaddrInet6, count), data: make([]byte, count*size), size: size,
	}
	for i := range b.headers {
		b.vectors[i].Base = &b.data[i*size]
		b.vectors[i].SetLen(size)
		b.headers[i].Iov = &b.vectors[i]
		b.headers[i].SetIovlen(1)
		b.headers[i].Name = (*byte)(unsafe.Pointer(&b.names[i]))
		b.headers[i].Namelen = unix.SizeofSockaddrInet6
	}
	return b
}

// Len is the number of buffers.
func (b *Batch) Len() int { return len(b.headers) }

// Prepare addresses message i, and returns its length bytes to fill in. The zero
// address is for a connected socket.
func (b *Batch) Prepare(i int, to netip.AddrPort, length int) []byte {
	name, port := unsafe.Pointer(&b.names[i]), bits.ReverseBytes16(to.Port())
	switch {
	case !to.IsValid():
		name = nil
	case to.Addr().Is4():
		*(*unix.RawSockaddrInet4)(name) = unix.RawSockaddrInet4{Family: unix.AF_INET, Port: port, Addr: to.Addr().As4()}
	default:
		b.names[i] = unix.RawSockaddrInet6{Family: unix.AF_INET6, Port: port, Addr: to.Addr().As16()}
	}
	b.headers[i].Name = (*byte)(name)
	b.vectors[i].SetLen(length)
	return b.data[i*b.size:][:length]
}

// Send sends messages first to last-1, and returns how many left. An error is
// that of message first, and none left.
func (b *Batch) Send(fd, first, last, flags int) (int, error) {
	return b.call(unix.SYS_SENDMMSG, fd, first, last, flags)
}

// Receive fills buffers with what is waiting, and returns how many. With
// nothing waiting, or once the socket's timeout has passed, that is zero.
func (b *Batch) Receive(fd, flags int) (int, error) {
	n, err := b.call(unix.SYS_RECVMMSG, fd, 0, b.Len(), flags|unix.MSG_TRUNC)
	if errors.Is(err, unix.EAGAIN) {
		return 0, nil
	}
	return n, err
}

// Received returns what fitted of message i, its whole length, and its sender.
func (b *Batch) Received(i int) (data []byte, length int, from netip.AddrPort) {
	length = int(b.headers[i].length)
	name := &b.names[i]
	addr := netip.AddrFrom16(name.Addr)
	if name.Family == unix.AF_INET {
		addr = netip.AddrFrom4((*unix.RawSockaddrInet4)(unsafe.Pointer(name)).Addr)
	}
	from = netip.AddrPortFrom(addr, bits.ReverseBytes16(name.Port))
	return b.data[i*b.size:][:min(length, b.size)], length, from
}

func (b *Batch) call(number uintptr, fd, first, last, flags int) (int, error) {
	for {
		n, _, errno := unix.Syscall6(number, uintptr(fd), uintptr(unsafe.Pointer(&b.headers[first])), uintptr(last-first), uintptr(flags), 0, 0)
		if errno == 0 {
			return int(n), nil
		}
		if errno != unix.EINTR {
			return 0, errno
		}
	}
}

// GrowBuffers asks for socket buffers of size bytes. Without CAP_NET_ADMIN the
// system's maximum applies.
func GrowBuffers(fd, size int) {
	for _, option := range [][2]int{{unix.SO_RCVBUFFORCE, unix.SO_RCVBUF}, {unix.SO_SNDBUFFORCE, unix.SO_SNDBUF}} {
		if unix.SetsockoptInt(fd, unix.SOL_SOCKET, option[0], size) != nil {
			_ = unix.SetsockoptInt(fd, unix.SOL_SOCKET, option[1], size)
		}
	}
}

// Backlog returns the share of the socket's receive buffer that is in use, and how many
// datagrams it has dropped for any reason, modulo 2^32.
func Backlog(fd int) (used float64, drops uint32, err error) {
	var info [unix.SK_MEMINFO_VARS]uint32
	size := uint32(unsafe.Sizeof(info))
	_, _, errno := unix.Syscall6(unix.SYS_GETSOCKOPT, uintptr(fd), unix.SOL_SOCKET, unix.SO_MEMINFO, uintptr(unsafe.Pointer(&info)), uintptr(unsafe.Pointer(&size)), 0)
	if errno != 0 {
		return 0, 0, errno
	}
	return float64(info[unix.SK_MEMINFO_RMEM_ALLOC]) / float64(info[unix.SK_MEMINFO_RCVBUF]), info[unix.SK_MEMINFO_DROPS], nil
}

// Family returns AF_INET or AF_INET6.
func Family(addr netip.Addr) int {
	if addr.Is4() {
		return unix.AF_INET
	}
	return unix.AF_INET6
}

// Sockaddr converts an address of either family.
func Sockaddr(a netip.AddrPort) unix.Sockaddr {
	if a.Addr().Is4() {
		return &unix.SockaddrInet4{Addr: a.Addr().As4(), Port: int(a.Port())}
	}
	return &unix.SockaddrInet6{Addr: a.Addr().As16(), Port: int(a.Port())}
}
