package loadgen

import (
	"context"
	"fmt"
	"io"
	"net"
	"time"

	"golang.org/x/sync/errgroup"
	"golang.org/x/sys/unix"

	"github.com/routeproof/routeproof/internal/sys/clock"
)

const (
	segmentSize = 1448
	// lingerFor is how long a closing flow waits for its last bytes to arrive.
	lingerFor = 2 * time.Second
)

var zeros [64 << 10]byte

func (s *source) sendTCP(ctx context.Context) error {
	group, ctx := errgroup.WithContext(ctx)
	for range s.Flows {
		group.Go(func() error {
			var sent float64
			for ctx.Err() == nil {
				if err := s.sendStream(ctx, &sent); err != nil && ctx.Err() == nil && time.Since(s.start) < s.Duration {
					return fmt.Errorf("%w; check that the sink still runs, or send fewer flows", err)
				}
			}
			return nil
		})
	}
	return group.Wait()
}

// sendStream sends one flow. sent is what this flow and those before it in its
// place have sent, by which it keeps to its part of the rate.
func (s *source) sendStream(ctx context.Context, sent *float64) error {
	c, err := new(net.Dialer).DialContext(ctx, "tcp", s.To.String())
	if err != nil {
		return err
	}
	conn := c.(*net.TCPConn)
	defer s.closeStream(conn)
	defer context.AfterFunc(ctx, func() { _ = conn.SetWriteDeadline(time.Now()) })()
	s.flows.Add(1)
	if _, err := conn.Write(message{kind: kindData, run: s.run}.bytes()); err != nil {
		return err
	}

	chunk, rate := len(zeros), s.BitsPerSecond/8/float64(s.Flows)
	if rate > 0 {
		chunk = max(segmentSize, min(chunk, int(rate/100)))
	}
	for left := segmentSize * s.flowLength(); left > 0; {
		if rate > 0 && !clock.Sleep(ctx, time.Duration(*sent/rate*1e9)-time.Since(s.start)) {
			return nil
		}
		n, err := conn.Write(zeros[:min(chunk, left)])
		left, *sent = left-n, *sent+float64(n)
		if s.bytes.Add(uint64(n)); err != nil {
			return err
		}
	}
	return nil
}

// closeStream waits for the sink's close, so that the kernel's counts are final.
func (s *source) closeStream(conn *net.TCPConn) {
	defer conn.Close()
	_ = conn.CloseWrite()
	_ = conn.SetReadDeadline(time.Now().Add(lingerFor))
	_, _ = io.Copy(io.Discard, conn)
	raw, err := conn.SyscallConn()
	if err != nil {
		return
	}
	_ = raw.Control(func(fd uintptr) {
		if info, err := unix.GetsockoptTCPInfo(int(fd), unix.IPPROTO_TCP, unix.TCP_INFO); err == nil {
			s.packets.Add(uint64(info.Segs_out))
			s.retransmitted.Add(uint64(info.Total_retrans))
			s.reordered.Add(uint64(info.Reord_seen))
		}
	})
}
