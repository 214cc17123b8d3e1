package replies

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"net/netip"
	"time"

	"golang.org/x/sys/unix"

	"github.com/routeproof/routeproof/internal/mmsg"
	"github.com/routeproof/routeproof/internal/random"
)

// A Sender writes replies to a raw socket. It is not safe for concurrent use.
type Sender struct {
	fd     int
	from   netip.Addr
	batch  *mmsg.Batch
	random *rand.Rand
}

// NewSender sends from an address, or from the router's own if that is unspecified.
func NewSender(from netip.Addr) (*Sender, error) {
	fd, err := unix.Socket(unix.AF_INET, unix.SOCK_RAW|unix.SOCK_CLOEXEC, unix.IPPROTO_RAW)
	if errors.Is(err, unix.EPERM) {
		return nil, errors.New("open the reply socket: not permitted; run as root, or with CAP_NET_RAW")
	} else if err != nil {
		return nil, fmt.Errorf("open the reply socket: %w", err)
	}
	mmsg.GrowBuffers(fd, 4<<20)
	return &Sender{fd: fd, from: from, batch: mmsg.NewBatch(64, packetSize), random: random.New()}, nil
}

// A Result counts what one Flush did.
type Result struct {
	Sent int
	// Shed replies met a full buffer of ours.
	Shed int
	// Refused ones have no route, or met the firewall. Refusal is the last cause.
	Refused int
	Refusal error
}

// maxFlush bounds one Flush, so that the caller gets back to its ring.
const maxFlush = 4096

// Flush sends the replies that are due.
func (s *Sender) Flush(q *Queue, now time.Duration) (r Result) {
	for total := 0; total < maxFlush && q.Len() > 0 && q.Next() <= now; {
		n := 0
		for ; n < s.batch.Len() && q.Len() > 0 && q.Next() <= now; n++ {
			p := q.Pop()
			writePacket(s.batch.Prepare(n, netip.AddrPortFrom(p.To, 0), packetSize), s.from, &p, s.random)
		}
		total += n
		for i := 0; i < n; {
			sent, err := s.batch.Send(s.fd, i, n, unix.MSG_DONTWAIT)
			r.Sent += sent
			i += max(sent, 1)
			if errors.Is(err, unix.EAGAIN) || errors.Is(err, unix.ENOBUFS) {
				r.Shed++
			} else if err != nil {
				r.Refused, r.Refusal = r.Refused+1, err
			}
		}
	}
	return r
}

// Close closes the socket.
func (s *Sender) Close() error { return unix.Close(s.fd) }
