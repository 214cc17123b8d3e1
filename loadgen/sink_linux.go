package loadgen

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"net/netip"
	"sync"
	"time"

	"golang.org/x/sync/errgroup"
	"golang.org/x/sys/unix"

	"github.com/routeproof/routeproof/internal/sys/mmsg"
)

// maxRuns is how many sources a sink keeps count for at once.
const maxRuns = 64

type run struct {
	Totals
	next []uint64 // by flow, one past the highest sequence number seen
	used time.Time
}

// A Sink receives UDP and TCP on one port.
type Sink struct {
	udp int
	tcp *net.TCPListener

	mu     sync.Mutex
	runs   map[uint32]*run
	totals Totals
}

// Listen opens a sink. Call Serve next, which also closes it.
func Listen(address netip.AddrPort) (*Sink, error) {
	if !plain(address.Addr()) {
		return nil, OptionError{errors.New("the address to listen on is missing; give an address and port, such as 192.0.2.10:5301, or [::]:5301 for both families")}
	}
	s := &Sink{runs: map[uint32]*run{}}
	network := "tcp"
	if address.Addr().Is4() {
		network = "tcp4"
	}
	var err error
	if s.tcp, err = net.ListenTCP(network, net.TCPAddrFromAddrPort(address)); err != nil {
		return nil, fmt.Errorf("%w; give a free port on an address of this machine", err)
	}
	if s.udp, err = unix.Socket(mmsg.Family(address.Addr()), unix.SOCK_DGRAM|unix.SOCK_CLOEXEC, 0); err != nil {
		return nil, errors.Join(err, s.tcp.Close())
	}
	mmsg.GrowBuffers(s.udp, 16<<20)
	if err = unix.SetsockoptTimeval(s.udp, unix.SOL_SOCKET, unix.SO_RCVTIMEO, &unix.Timeval{Usec: 100_000}); err == nil {
		err = unix.Bind(s.udp, mmsg.Sockaddr(netip.AddrPortFrom(address.Addr(), s.Address().Port())))
	}
	if err != nil {
		return nil, errors.Join(fmt.Errorf("listen on UDP %s: %w; give a free port", address, err), s.tcp.Close(), unix.Close(s.udp))
	}
	return s, nil
}

// Address is where the sink listens.
func (s *Sink) Address() netip.AddrPort { return netip.MustParseAddrPort(s.tcp.Addr().String()) }

// Serve receives for a duration, or until ctx ends.
func (s *Sink) Serve(ctx context.Context, duration time.Duration) (Totals, error) {
	defer unix.Close(s.udp)
	defer s.tcp.Close()
	if err := checkDuration(duration); err != nil {
		return Totals{}, OptionError{err}
	}
	ctx, cancel := context.WithTimeout(ctx, duration)
	defer cancel()
	group, ctx := errgroup.WithContext(ctx)
	group.SetLimit(2 * MaxFlows)
	context.AfterFunc(ctx, func() { _ = s.tcp.Close() })
	group.Go(func() error { return s.serveUDP(ctx) })
	group.Go(func() error {
		for {
			conn, err := s.tcp.Accept()
			if errors.Is(err, net.ErrClosed) {
				return nil
			} else if err != nil {
				return fmt.Errorf("%w; raise the limit on open files, or send fewer flows", err)
			}
			group.Go(func() error { s.serveTCP(ctx, conn); return nil })
		}
	})
	err := group.Wait()
	return s.totals, err
}

// find needs the lock.
func (s *Sink) find(id uint32, now time.Time) *run {
	r := s.runs[id]
	if r == nil {
		if len(s.runs) == maxRuns {
			oldest, at := id, now
			for other, r := range s.runs {
				if !r.used.After(at) {
					oldest, at = other, r.used
				}
			}
			delete(s.runs, oldest)
		}
		r = new(run)
		s.runs[id] = r
	}
	r.used = now
	return r
}

func (s *Sink) serveUDP(ctx context.Context) error {
	batch := mmsg.NewBatch(256, messageSize)
	for ctx.Err() == nil {
		n, err := batch.Receive(s.udp, unix.MSG_WAITFORONE)
		if err != nil {
			return fmt.Errorf("receive: %w", err)
		}
		now := time.Now()
		s.mu.Lock()
		for i := range n {
			data, length, from := batch.Received(i)
			if m, ok := parseMessage(data); ok {
				s.handle(m, length, from, now)
			}
		}
		s.mu.Unlock()
	}
	return nil
}

func (s *Sink) handle(m message, length int, from netip.AddrPort, now time.Time) {
	r := s.find(m.run, now)
	switch {
	case m.kind == kindData && m.a < MaxFlows:
		r.next = append(r.next, make([]uint64, max(0, int(m.a)+1-len(r.next)))...)
		for _, t := range []*Totals{&r.Totals, &s.totals} {
			t.Packets++
			t.Bytes += uint64(length + udpOverhead(from.Addr()))
			if m.b < r.next[m.a] {
				t.Reordered++
			}
		}
		r.next[m.a] = max(r.next[m.a], m.b+1)
		return
	case m.kind == kindPing:
		m.kind = kindPong
	case m.kind == kindQuery:
		m = message{kindTotals, m.run, r.Packets, r.Bytes, r.Reordered}
	default:
		return
	}
	// The source asks again if this is lost.
	_ = unix.Sendto(s.udp, m.bytes(), unix.MSG_DONTWAIT, mmsg.Sockaddr(from))
}

func (s *Sink) serveTCP(ctx context.Context, conn net.Conn) {
	defer conn.Close()
	defer context.AfterFunc(ctx, func() { _ = conn.Close() })()
	head := make([]byte, messageSize)
	_ = conn.SetReadDeadline(time.Now().Add(10 * time.Second))
	_, err := io.ReadFull(conn, head)
	m, ok := parseMessage(head)
	if err != nil || !ok {
		return
	}
	_ = conn.SetReadDeadline(time.Time{})
	for buffer := make([]byte, 32<<10); err == nil; {
		var n int
		n, err = conn.Read(buffer)
		s.mu.Lock()
		s.find(m.run, time.Now()).Bytes += uint64(n)
		s.totals.Bytes += uint64(n)
		s.mu.Unlock()
	}
}
