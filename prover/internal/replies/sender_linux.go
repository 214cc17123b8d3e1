package replies

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"net/netip"
	"time"

	"golang.org/x/sys/unix"

	"github.com/routeproof/routeproof/internal/sys/mmsg"
	"github.com/routeproof/routeproof/internal/sys/random"
)

const (
	// maxFlush bounds one Flush, so that the caller gets back to its ring.
	maxFlush = 4096
	// sourceLife is how long the router's own IPv6 address toward a verifier is remembered.
	sourceLife = 10 * time.Second
	maxSources = 1 << 16
)

// A Sender writes replies to raw sockets. It is not safe for concurrent use.
type Sender struct {
	v4, v6  outlet
	random  *rand.Rand
	sources map[netip.Addr]netip.Addr
	cleared time.Duration
}

// An outlet is the socket of one family.
type outlet struct {
	fd      int
	err     error // why there is none
	from    netip.Addr
	batch   *mmsg.Batch
	pending int
}

func openOutlet(from netip.Addr, size int) outlet {
	o := outlet{from: from, batch: mmsg.NewBatch(64, size)}
	o.fd, o.err = unix.Socket(mmsg.Family(from), unix.SOCK_RAW|unix.SOCK_CLOEXEC, unix.IPPROTO_RAW)
	switch {
	case errors.Is(o.err, unix.EPERM):
		o.err = errors.New("open the reply socket: not permitted; run as root, or with CAP_NET_RAW")
	case o.err != nil:
		o.err = fmt.Errorf("open the reply socket: %w", o.err)
	default:
		mmsg.GrowBuffers(o.fd, 4<<20)
	}
	return o
}

// NewSender sends from an address of each family, or from the router's own where
// that is unspecified. A machine without IPv6 refuses only the replies that need it.
func NewSender(from4, from6 netip.Addr) (*Sender, error) {
	s := &Sender{v4: openOutlet(from4, packetSize4), random: random.New(), sources: map[netip.Addr]netip.Addr{}}
	if s.v4.err != nil {
		return nil, s.v4.err
	}
	s.v6 = openOutlet(from6, packetSize6)
	return s, nil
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

// Flush sends the replies that are due.
func (s *Sender) Flush(q *Queue, now time.Duration) (r Result) {
	if now-s.cleared > sourceLife || len(s.sources) >= maxSources {
		s.cleared = now
		clear(s.sources)
	}
	for n := 0; n < maxFlush && q.Len() > 0 && q.Next() <= now; n++ {
		p := q.Pop()
		if p.To.Is4() {
			writeIPv4(s.v4.next(p.To, packetSize4, &r), s.v4.from, &p, s.random)
		} else if from, err := s.source6(p.To); err == nil {
			writeIPv6(s.v6.next(p.To, packetSize6, &r), from, &p, s.random)
		} else {
			r.Refused, r.Refusal = r.Refused+1, err
		}
	}
	s.v4.send(&r)
	s.v6.send(&r)
	return r
}

func (s *Sender) source6(to netip.Addr) (from netip.Addr, err error) {
	if s.v6.err != nil || !s.v6.from.IsUnspecified() {
		return s.v6.from, s.v6.err
	}
	if from = s.sources[to]; !from.IsValid() {
		from, err = mmsg.Source(to)
		s.sources[to] = from
	}
	return from, err
}

// next returns a packet to fill in, after sending the batch if that is full.
func (o *outlet) next(to netip.Addr, size int, r *Result) []byte {
	if o.pending == o.batch.Len() {
		o.send(r)
	}
	o.pending++
	return o.batch.Prepare(o.pending-1, netip.AddrPortFrom(to, 0), size)
}

func (o *outlet) send(r *Result) {
	for i := 0; i < o.pending; {
		sent, err := o.batch.Send(o.fd, i, o.pending, unix.MSG_DONTWAIT)
		r.Sent += sent
		i += max(sent, 1)
		if errors.Is(err, unix.EAGAIN) || errors.Is(err, unix.ENOBUFS) {
			r.Shed++
		} else if err != nil {
			r.Refused, r.Refusal = r.Refused+1, err
		}
	}
	o.pending = 0
}

// Close closes the sockets.
func (s *Sender) Close() error {
	if s.v6.err != nil {
		return unix.Close(s.v4.fd)
	}
	return errors.Join(unix.Close(s.v4.fd), unix.Close(s.v6.fd))
}
