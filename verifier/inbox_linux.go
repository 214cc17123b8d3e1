package verifier

import (
	"errors"
	"fmt"
	"math"
	"net/netip"

	"golang.org/x/sys/unix"

	"github.com/routeproof/routeproof/internal/ops/config"
	"github.com/routeproof/routeproof/internal/probe/protocol"
	"github.com/routeproof/routeproof/internal/sys/mmsg"
)

const (
	inboxBytes = 16 << 20
	// inboxCapacity is more datagrams than the socket can hold.
	inboxCapacity = 2 * inboxBytes / 256
	nearlyFull    = 0.75
)

// An inbox is the socket where replies arrive, as an engine.Inbox.
type inbox struct {
	fd      int
	batch   *mmsg.Batch
	replies []*protocol.Reply
	// used and drops are the socket's Backlog before the last read.
	used     float64
	drops    uint32
	overflow int
}

func openInbox(addr netip.Addr) (*inbox, error) {
	fd, err := unix.Socket(mmsg.Family(addr), unix.SOCK_DGRAM|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return nil, fmt.Errorf("open the reply socket: %w", err)
	}
	mmsg.GrowBuffers(fd, inboxBytes)
	// With any filter, the kernel checks a datagram's checksum before it gives it room.
	acceptAll := unix.SockFprog{Len: 1, Filter: &unix.SockFilter{Code: unix.BPF_RET | unix.BPF_K, K: math.MaxUint32}}
	if err := unix.SetsockoptSockFprog(fd, unix.SOL_SOCKET, unix.SO_ATTACH_FILTER, &acceptAll); err != nil {
		_ = unix.Close(fd)
		return nil, fmt.Errorf("set a filter on the reply socket: %w", err)
	}
	if err := unix.Bind(fd, mmsg.Sockaddr(netip.AddrPortFrom(addr, protocol.ReplyPort))); err != nil {
		_ = unix.Close(fd)
		if errors.Is(err, unix.EADDRNOTAVAIL) {
			return nil, config.Errorf("replies would go to %s, which is not an address of this machine; correct return_address, or behind NAT set reply_listen", addr)
		}
		return nil, fmt.Errorf("listen for replies on %s: %w; is another verifier running?", netip.AddrPortFrom(addr, protocol.ReplyPort), err)
	}
	return &inbox{fd: fd, batch: mmsg.NewBatch(256, protocol.ReplySize)}, nil
}

func (in *inbox) Drain(handle func([]*protocol.Reply) error) error {
	for read := 0; read < inboxCapacity; read += in.batch.Len() {
		if err := in.countDrops(); err != nil {
			return err
		}
		n, err := in.batch.Receive(in.fd, unix.MSG_DONTWAIT)
		if err != nil {
			return fmt.Errorf("receive replies: %w", err)
		}
		in.replies = in.replies[:0]
		for i := range n {
			var reply *protocol.Reply
			if data, length, _ := in.batch.Received(i); length == protocol.ReplySize {
				reply = (*protocol.Reply)(data)
			}
			in.replies = append(in.replies, reply)
		}
		if err := handle(in.replies); err != nil || n < in.batch.Len() {
			return err
		}
	}
	return nil
}

// countDrops takes the socket's new drops for overflow if it was nearly full before or after
// them. Otherwise they are datagrams with a wrong checksum, which anybody can send.
// Call it before each read, when the socket is at its fullest.
func (in *inbox) countDrops() error {
	used, drops, err := mmsg.Backlog(in.fd)
	if err != nil {
		return fmt.Errorf("read the reply socket's drops: %w", err)
	}
	if max(used, in.used) >= nearlyFull {
		in.overflow += int(drops - in.drops)
	}
	in.used, in.drops = used, drops
	return nil
}

func (in *inbox) Overflow() (dropped int, _ error) {
	dropped, in.overflow = in.overflow, 0
	return dropped, nil
}

func (in *inbox) close() { _ = unix.Close(in.fd) }
