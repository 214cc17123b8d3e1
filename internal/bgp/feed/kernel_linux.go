package feed

import (
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"iter"
	"log/slog"
	"net/netip"
	"os"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	"github.com/routeproof/routeproof/internal/bgp/rib"
	"github.com/routeproof/routeproof/internal/bgp/routing"
	"github.com/routeproof/routeproof/internal/sys/mmsg"
)

// NewKernel returns the feed of the kernel's routes in one table.
func NewKernel(table uint32, out chan<- routing.Batch, log *slog.Logger) *Feed {
	f := New(Config{Type: "kernel", Name: "kernel"}, routing.KernelFeed, out, log)
	f.table = table
	return f
}

// A mirror follows the kernel's routes. It reads the few fields that it needs
// itself: the netlink library's subscription cannot tell when a listing is
// complete, and ends on the overflow that a full table's flap causes.
type mirror struct {
	*Feed
	socket     *os.File
	events     []rib.Event
	neighbours neighbours
	listing    uint16 // the request whose listing is under way, or zero
	stale      bool   // another is needed after it
}

func (f *Feed) watchKernel(ctx context.Context) error {
	fd, err := unix.Socket(unix.AF_NETLINK, unix.SOCK_RAW|unix.SOCK_CLOEXEC|unix.SOCK_NONBLOCK, unix.NETLINK_ROUTE)
	if err == nil {
		m := &mirror{Feed: f, socket: os.NewFile(uintptr(fd), "netlink"), neighbours: neighbours{}, stale: true}
		defer m.socket.Close()
		defer context.AfterFunc(ctx, func() { _ = m.socket.Close() })()
		mmsg.GrowBuffers(fd, 16<<20)
		// The kernel removes a dead link's or next hop's routes without a word.
		groups := unix.RTMGRP_IPV4_ROUTE | unix.RTMGRP_IPV6_ROUTE | unix.RTMGRP_NEIGH | unix.RTMGRP_IPV4_IFADDR | unix.RTMGRP_LINK | 1<<(unix.RTNLGRP_NEXTHOP-1)
		if err = unix.Bind(fd, &unix.SockaddrNetlink{Family: unix.AF_NETLINK, Groups: uint32(groups)}); err == nil {
			err = m.follow(ctx)
		}
	}
	f.forget(ctx, f.ID)
	return fmt.Errorf("watch the kernel's routes: %w", err)
}

func (m *mirror) follow(ctx context.Context) error {
	for buffer := make([]byte, 1<<16); ; {
		if m.stale && m.listing == 0 {
			m.flush(ctx)
			m.send(ctx, routing.Batch{Feed: m.ID, Begin: true})
			m.stale = false
			if err := m.list(unix.RTM_GETNEIGH, unix.AF_INET6); err != nil {
				return err
			}
		}
		// Changes that come close together go on as one batch.
		var deadline time.Time
		if len(m.events) > 0 {
			deadline = time.Now().Add(2 * time.Millisecond)
		}
		_ = m.socket.SetReadDeadline(deadline)
		n, err := m.socket.Read(buffer)
		switch {
		case errors.Is(err, unix.ENOBUFS):
			m.stale = true
		case err == nil:
			err = m.handle(ctx, buffer[:n])
		}
		if len(m.events) >= batchSize || errors.Is(err, os.ErrDeadlineExceeded) {
			m.flush(ctx)
		} else if err != nil && !errors.Is(err, unix.ENOBUFS) {
			return err
		}
	}
}

func (m *mirror) flush(ctx context.Context) {
	m.send(ctx, routing.Batch{Feed: m.ID, Events: m.events})
	m.events = make([]rib.Event, 0, 16)
}

func (m *mirror) list(what uint16, family byte) error {
	m.listing = what
	request := make([]byte, unix.SizeofNlMsghdr+unix.SizeofRtMsg)
	binary.NativeEndian.PutUint32(request, uint32(len(request)))
	binary.NativeEndian.PutUint16(request[4:], what)
	binary.NativeEndian.PutUint16(request[6:], unix.NLM_F_REQUEST|unix.NLM_F_DUMP)
	request[unix.SizeofNlMsghdr] = family
	_, err := m.socket.Write(request)
	return err
}

func (m *mirror) handle(ctx context.Context, data []byte) error {
	messages, err := syscall.ParseNetlinkMessage(data)
	for _, message := range messages {
		m.stale = m.stale || message.Header.Flags&unix.NLM_F_DUMP_INTR != 0
		switch message.Header.Type {
		case unix.RTM_NEWROUTE, unix.RTM_DELROUTE:
			m.events = appendRoute(m.events, message.Data, message.Header.Type == unix.RTM_NEWROUTE, m.table)
		case unix.RTM_NEWNEIGH:
			m.events = m.neighbours.appendTwins(m.events, message.Data)
		case unix.NLMSG_DONE:
			if m.listing == unix.RTM_GETNEIGH {
				err = m.list(unix.RTM_GETROUTE, unix.AF_UNSPEC)
				continue
			}
			m.flush(ctx)
			m.send(ctx, routing.Batch{Feed: m.ID, Sweep: true})
			m.listing = 0
			m.report(nil)
		case unix.NLMSG_ERROR:
			return errors.New("the kernel refused to list them")
		case unix.RTM_NEWLINK, unix.RTM_DELLINK, unix.RTM_DELADDR, unix.RTM_DELNEXTHOP:
			m.stale = true
		}
	}
	return err
}

// records yields the type and value of each attribute, or with a header of 8
// bytes, the flags and attributes of each next hop.
func records(data []byte, header int) iter.Seq2[uint16, []byte] {
	return func(yield func(uint16, []byte) bool) {
		for len(data) >= header {
			length := int(binary.NativeEndian.Uint16(data))
			if length < header || length > len(data) || !yield(binary.NativeEndian.Uint16(data[2:]), data[header:length]) {
				return
			}
			data = data[min((length+3)&^3, len(data)):]
		}
	}
}

func gatewayIn(attributes []byte) (gateway netip.Addr) {
	for kind, value := range records(attributes, 4) {
		if kind == unix.RTA_VIA && len(value) > 2 {
			gateway, _ = netip.AddrFromSlice(value[2:])
		} else if kind == unix.RTA_GATEWAY {
			gateway, _ = netip.AddrFromSlice(value)
		}
	}
	return gateway
}

// appendRoute turns a route into an event that clears its prefix and metric, and
// one for each live next hop. An IPv6 route can lose its next hops one at a time,
// so its removal withdraws only those that it names.
func appendRoute(events []rib.Event, message []byte, add bool, want uint32) []rib.Event {
	if len(message) < unix.SizeofRtMsg {
		return events
	}
	family, bits, sourceBits, tos, table := message[0], int(message[1]), message[2], message[3], uint32(message[4])
	if family != unix.AF_INET && family != unix.AF_INET6 || sourceBits != 0 || tos != 0 || binary.NativeEndian.Uint32(message[8:])&unix.RTM_F_CLONED != 0 {
		return events
	}
	destination, attributes := netip.IPv4Unspecified(), message[unix.SizeofRtMsg:]
	if family == unix.AF_INET6 {
		destination = netip.IPv6Unspecified()
	}
	e := rib.Event{Kind: routing.Clear}
	var multipath []byte
	for kind, value := range records(attributes, 4) {
		switch {
		case kind == unix.RTA_MULTIPATH:
			multipath = value
		case kind == unix.RTA_DST:
			destination, _ = netip.AddrFromSlice(value)
		case len(value) != 4:
		case kind == unix.RTA_TABLE:
			table = binary.NativeEndian.Uint32(value)
		case kind == unix.RTA_PRIORITY:
			e.PathID = binary.NativeEndian.Uint32(value)
		}
	}
	if e.Prefix = netip.PrefixFrom(destination, bits).Masked(); table != want || !e.Prefix.IsValid() {
		return events
	}
	switch {
	case add:
		events, e.Kind = append(events, e), rib.Announce
	case family == unix.AF_INET:
		return append(events, e)
	default:
		e.Kind = rib.Withdraw
	}
	if multipath == nil {
		e.Peer.Address = gatewayIn(attributes)
		return append(events, e)
	}
	for flags, hop := range records(multipath, 8) {
		if e.Peer.Address = gatewayIn(hop); !add || flags&unix.RTNH_F_DEAD == 0 {
			events = append(events, e)
		}
	}
	return events
}
