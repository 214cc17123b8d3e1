package loadgen

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"net/netip"
	"slices"
	"time"

	"golang.org/x/sys/unix"

	"github.com/routeproof/routeproof/internal/sys/mmsg"
)

// maxBacklog is how much of a stall the source makes up for.
const maxBacklog = 50 * time.Millisecond

// A pacer is a token bucket of packets.
type pacer struct {
	rate, credit float64
	then         time.Time
}

// take waits until least packets are due, and returns how many are, up to most. It returns zero if ctx ends.
func (p *pacer) take(ctx context.Context, least, most int) int {
	for ; ctx.Err() == nil; time.Sleep(2 * time.Millisecond) {
		now := time.Now()
		p.credit, p.then = min(p.credit+p.rate*now.Sub(p.then).Seconds(), float64(least)+p.rate*maxBacklog.Seconds()), now
		if n := min(most, int(p.credit)); n >= least {
			p.credit -= float64(n)
			return n
		}
	}
	return 0
}

// A udpFlow is a socket. Its sequence numbers go on when another takes its place.
type udpFlow struct {
	fd, left int
	next     uint64
}

func (s *source) openUDP(f *udpFlow) error {
	fd, err := unix.Socket(mmsg.Family(s.To.Addr()), unix.SOCK_DGRAM|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return fmt.Errorf("open a flow: %w; raise the limit on open files, or send fewer flows", err)
	}
	if f.fd != 0 {
		_ = unix.Close(f.fd)
	}
	f.fd, f.left = fd, s.flowLength()
	s.flows.Add(1)
	// Always DF, so that the packets can be stamped.
	level, option := unix.IPPROTO_IP, unix.IP_MTU_DISCOVER
	if s.To.Addr().Is6() {
		level, option = unix.IPPROTO_IPV6, unix.IPV6_MTU_DISCOVER
	}
	if err = unix.SetsockoptInt(fd, level, option, unix.IP_PMTUDISC_DO); err == nil {
		err = unix.Connect(fd, mmsg.Sockaddr(s.To))
	}
	if err != nil {
		return fmt.Errorf("open a flow to %s: %w; check the route, or send fewer flows", s.To, err)
	}
	return nil
}

func (s *source) packetRate() float64 {
	sum := 0
	for _, size := range s.Sizes {
		sum += size
	}
	return s.PacketsPerSecond + s.BitsPerSecond/8*float64(len(s.Sizes))/float64(sum)
}

func (s *source) sendUDP(ctx context.Context) error {
	flows := make([]udpFlow, s.Flows)
	defer func() {
		for _, f := range flows {
			if f.fd != 0 {
				_ = unix.Close(f.fd)
			}
		}
	}()
	for i := range flows {
		if err := s.openUDP(&flows[i]); err != nil {
			return err
		}
	}

	batch, rate := mmsg.NewBatch(s.Burst, slices.Max(s.Sizes)), s.packetRate()
	pace := pacer{rate: rate, credit: 1, then: time.Now()}
	for i := 0; ctx.Err() == nil; {
		least, n := 1, min(s.Burst, flows[i].left)
		if s.Bursty {
			n = 1 + rand.IntN(n)
			least = n
		}
		if rate > 0 {
			if n = pace.take(ctx, least, n); n == 0 {
				break
			}
		}
		if err := s.sendBurst(batch, i, &flows[i], n); err != nil {
			return err
		}
		if flows[i].left -= n; flows[i].left == 0 {
			if err := s.openUDP(&flows[i]); err != nil {
				return err
			}
		}
		i = (i + 1) % len(flows)
	}
	return nil
}

// sendBurst counts a packet that the kernel refuses as sent and lost, since a
// broken path is a thing to measure.
func (s *source) sendBurst(batch *mmsg.Batch, id int, f *udpFlow, n int) error {
	bytes := 0
	for i := range n {
		size := s.Sizes[rand.IntN(len(s.Sizes))]
		message{kind: kindData, run: s.run, a: uint64(id), b: f.next}.put(batch.Prepare(i, netip.AddrPort{}, size-udpOverhead(s.To.Addr())))
		bytes += size
		f.next++
	}
	for i := 0; i < n; {
		sent, err := batch.Send(f.fd, i, n, 0)
		if errors.Is(err, unix.EMSGSIZE) {
			return fmt.Errorf("packets of %d bytes exceed the path's MTU; give a smaller size", slices.Max(s.Sizes))
		}
		i += max(sent, 1)
	}
	s.packets.Add(uint64(n))
	s.bytes.Add(uint64(bytes))
	return nil
}
