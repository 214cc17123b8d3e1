package verifier

import (
	"net/netip"
	"testing"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/routeproof/routeproof/internal/probe/frame"
	"github.com/routeproof/routeproof/internal/probe/protocol"
	"github.com/routeproof/routeproof/internal/sys/mmsg"
	"github.com/routeproof/routeproof/internal/sys/namespace"
	. "github.com/routeproof/routeproof/internal/testbed/testenv"
)

// smallInbox opens one on the loopback of a new namespace, with room for under 2,000 datagrams.
// send gives it n of them, and returns once the kernel has queued or dropped each.
func smallInbox(t *testing.T, addr netip.Addr) (in *inbox, send func(n, size int, intact bool)) {
	Kernel(t)
	ns := Must(namespace.New())
	defer ns.Close()
	var raw int
	Check(t, namespace.Do(ns, func() (err error) {
		Check(t, netlink.LinkSetUp(Must(netlink.LinkByName("lo"))))
		raw = Must(unix.Socket(mmsg.Family(addr), unix.SOCK_RAW|unix.SOCK_CLOEXEC, unix.IPPROTO_RAW))
		in, err = openInbox(addr)
		return err
	}))
	t.Cleanup(func() { in.close(); _ = unix.Close(raw) })
	mmsg.GrowBuffers(in.fd, 1<<18)
	return in, func(n, size int, intact bool) {
		headers := map[bool]int{true: 28, false: 48}[addr.Is4()]
		packet := frame.UDP(netip.AddrPortFrom(addr, 1), netip.AddrPortFrom(addr, protocol.ReplyPort), headers+size)[14:][:headers+size]
		if !intact {
			packet[headers]++
		}
		for range n {
			Check(t, unix.Sendto(raw, packet, 0, mmsg.Sockaddr(netip.AddrPortFrom(addr, 0))))
		}
	}
}

func TestOverflowCountsOnlyWhatFoundNoRoom(t *testing.T) {
	for _, addr := range []netip.Addr{netip.MustParseAddr("127.0.0.1"), netip.IPv6Loopback()} {
		in, send := smallInbox(t, addr)
		want := func(what string, sent int, overflows bool) {
			t.Helper()
			var received int
			Check(t, in.Drain(func(replies []*protocol.Reply) error { received += len(replies); return nil }))
			if dropped := Must(in.Overflow()); received+dropped != sent || dropped > 0 != overflows {
				t.Errorf("%s, %s: of %d intact datagrams, %d were received and %d counted as overflow", addr, what, sent, received, dropped)
			}
		}
		for _, size := range []int{1, protocol.ReplySize, 1000} {
			for _, n := range []int{8, 2000} {
				send(n, size, false)
				send(3, protocol.ReplySize, true)
				want("wrong checksums", 3, false)
			}
		}
		if _, drops, err := mmsg.Backlog(in.fd); err != nil || drops == 0 {
			t.Errorf("the socket counts no wrong checksum as a drop, so the test says nothing (%v)", err)
		}
		send(2000, protocol.ReplySize, true)
		want("too many", 2000, true)
		send(8, 1000, false)
		want("wrong checksums after an overflow", 0, false)
	}
}
