package verifier

import (
	"errors"
	"fmt"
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
)

// An inbox is the socket where replies arrive.
type inbox struct {
	fd    int
	batch *mmsg.Batch
	drops uint32
}

func openInbox(addr netip.Addr) (*inbox, error) {
	fd, err := unix.Socket(mmsg.Family(addr), unix.SOCK_DGRAM|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return nil, fmt.Errorf("open the reply socket: %w", err)
	}
	mmsg.GrowBuffers(fd, inboxBytes)
	if err := unix.Bind(fd, mmsg.Sockaddr(netip.AddrPortFrom(addr, protocol.ReplyPort))); err != nil {
		_ = unix.Close(fd)
		if errors.Is(err, unix.EADDRNOTAVAIL) {
			return nil, config.Errorf("replies would go to %s, which is not an address of this machine; correct return_address, or behind NAT set reply_listen", addr)
		}
		return nil, fmt.Errorf("listen for replies on %s: %w; is another verifier running?", netip.AddrPortFrom(addr, protocol.ReplyPort), err)
	}
	return &inbox{fd: fd, batch: mmsg.NewBatch(256, protocol.ReplySize)}, nil
}

// receive reads a batch without waiting, and returns its length.
func (in *inbox) receive() (int, error) { return in.batch.Receive(in.fd, unix.MSG_DONTWAIT) }

// reply returns datagram i of the batch, or nil if it has the wrong size.
func (in *inbox) reply(i int) *protocol.Reply {
	data, length, _ := in.batch.Received(i)
	if length != protocol.ReplySize {
		return nil
	}
	return (*protocol.Reply)(data)
}

// dropped reports whether the socket has dropped anything since the last call.
func (in *inbox) dropped() (bool, error) {
	drops, err := mmsg.Drops(in.fd)
	changed := drops != in.drops
	in.drops = drops
	return changed, err
}

func (in *inbox) close() { _ = unix.Close(in.fd) }
