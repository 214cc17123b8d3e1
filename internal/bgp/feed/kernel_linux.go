package feed

import (
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	"github.com/routeproof/routeproof/internal/bgp/routing"
	"github.com/routeproof/routeproof/internal/sys/mmsg"
	"github.com/routeproof/routeproof/internal/sys/network"
)

// NewKernel returns the feed of the kernel's links, its neighbours, and its routes in one table.
func NewKernel(table uint32, out chan<- routing.Batch, log *slog.Logger) *Feed {
	f := New(Config{Type: "kernel", Name: "kernel"}, routing.KernelFeed, out, log)
	f.table = table
	return f
}

// watchKernel reads the few fields that it needs itself: the netlink library's subscription
// cannot tell when a listing is complete, and ends on the overflow that a full table's flap causes.
func (f *Feed) watchKernel(ctx context.Context) error {
	fd, err := unix.Socket(unix.AF_NETLINK, unix.SOCK_RAW|unix.SOCK_CLOEXEC|unix.SOCK_NONBLOCK, unix.NETLINK_ROUTE)
	if err == nil {
		socket := os.NewFile(uintptr(fd), "netlink")
		defer socket.Close()
		defer context.AfterFunc(ctx, func() { _ = socket.Close() })()
		mmsg.GrowBuffers(fd, 16<<20)
		// Without this the kernel lists every route when it is asked for one link's, which is only slower.
		_ = unix.SetsockoptInt(fd, unix.SOL_NETLINK, unix.NETLINK_GET_STRICT_CHK, 1)
		var groups uint32
		for _, group := range []int{
			unix.RTNLGRP_IPV4_ROUTE, unix.RTNLGRP_IPV6_ROUTE, unix.RTNLGRP_NEXTHOP, unix.RTNLGRP_NEIGH,
			unix.RTNLGRP_LINK, unix.RTNLGRP_IPV4_IFADDR, unix.RTNLGRP_IPV6_IFADDR, unix.RTNLGRP_IPV4_NETCONF, unix.RTNLGRP_IPV6_NETCONF,
		} {
			groups |= 1 << (group - 1)
		}
		if err = unix.Bind(fd, &unix.SockaddrNetlink{Family: unix.AF_NETLINK, Groups: groups}); err == nil {
			err = f.follow(ctx, socket)
		}
	}
	f.forget(ctx, f.ID)
	return fmt.Errorf("watch the kernel's routes: %w", err)
}

func (f *Feed) follow(ctx context.Context, socket *os.File) error {
	m := newMirror(f.table, func(b routing.Batch) {
		if f.send(ctx, b); b.Sweep && b.Only == "" {
			f.report(nil)
		}
	})
	for buffer := make([]byte, 1<<16); ; {
		if l, ok := m.nextListing(); ok {
			if _, err := socket.Write(l.request()); err != nil {
				return err
			}
		}
		// Changes that come close together go on as one batch.
		var deadline time.Time
		if m.pending() > 0 {
			deadline = time.Now().Add(2 * time.Millisecond)
		}
		_ = socket.SetReadDeadline(deadline)
		n, err := socket.Read(buffer)
		switch {
		case errors.Is(err, unix.ENOBUFS):
			m.listAll()
		case errors.Is(err, os.ErrDeadlineExceeded):
			m.flush()
		case err != nil:
			return err
		default:
			messages, err := syscall.ParseNetlinkMessage(buffer[:n])
			for _, message := range messages {
				err = errors.Join(err, m.handle(message))
			}
			if err != nil {
				return err
			}
		}
	}
}

// A listing is a request for all that the kernel has of one kind.
type listing struct {
	what  uint16
	index uint32 // for routes, the link that they must have a next hop on, or zero
}

func (l listing) request() []byte {
	header := unix.SizeofRtMsg // a neighbour's is as long
	switch l.what {
	case unix.RTM_GETLINK:
		header = unix.SizeofIfInfomsg
	case unix.RTM_GETADDR:
		header = unix.SizeofIfAddrmsg
	case unix.RTM_GETNEXTHOP:
		header = network.SizeofNhMsg
	}
	order, request := binary.NativeEndian, make([]byte, unix.SizeofNlMsghdr+header)
	if l.index != 0 {
		request = order.AppendUint32(order.AppendUint16(order.AppendUint16(request, 8), unix.RTA_OIF), l.index)
	}
	order.PutUint32(request, uint32(len(request)))
	order.PutUint16(request[4:], l.what)
	order.PutUint16(request[6:], unix.NLM_F_REQUEST|unix.NLM_F_DUMP)
	return request
}
