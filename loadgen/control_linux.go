package loadgen

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"sync"
	"time"

	"github.com/routeproof/routeproof/internal/sys/clock"
)

// maxPings bounds the latency samples of a run.
const maxPings = 100_000

// control is the source's own flow to the sink, for pings and totals.
type control struct {
	conn    *net.UDPConn
	run     uint32
	epoch   time.Time
	answers chan Totals
	reader  sync.WaitGroup

	mu      sync.Mutex
	samples []time.Duration
}

func dialControl(to netip.AddrPort, run uint32) (*control, error) {
	conn, err := net.DialUDP("udp", nil, net.UDPAddrFromAddrPort(to))
	if err != nil {
		return nil, fmt.Errorf("%w; check the route to the sink", err)
	}
	c := &control{conn: conn, run: run, epoch: time.Now(), answers: make(chan Totals)}
	c.reader.Go(c.read)
	return c, nil
}

func (c *control) read() {
	for buffer := make([]byte, messageSize); ; {
		n, err := c.conn.Read(buffer)
		if errors.Is(err, net.ErrClosed) {
			return
		}
		switch m, ok := parseMessage(buffer[:n]); {
		case !ok || m.run != c.run:
		case m.kind == kindPong:
			rtt := time.Since(c.epoch) - time.Duration(m.a)
			c.mu.Lock()
			if len(c.samples) < maxPings {
				c.samples = append(c.samples, rtt)
			}
			c.mu.Unlock()
		case m.kind == kindTotals:
			select {
			case c.answers <- Totals{m.a, m.b, m.c}:
			case <-time.After(10 * time.Millisecond):
			}
		}
	}
}

func (c *control) ping(ctx context.Context, duration time.Duration) {
	for clock.Sleep(ctx, max(2*time.Millisecond, duration/maxPings)) {
		// A ping that cannot be sent is a sample fewer.
		_, _ = c.conn.Write(message{kind: kindPing, run: c.run, a: uint64(time.Since(c.epoch))}.bytes())
	}
}

func (c *control) totals(ctx context.Context) (Totals, bool) {
	for range 10 {
		_, _ = c.conn.Write(message{kind: kindQuery, run: c.run}.bytes()) // the next round tries again
		select {
		case t := <-c.answers:
			return t, true
		case <-ctx.Done():
			return Totals{}, false
		case <-time.After(300 * time.Millisecond):
		}
	}
	return Totals{}, false
}

func (c *control) latency() Latency {
	c.mu.Lock()
	defer c.mu.Unlock()
	return newLatency(c.samples)
}

func (c *control) close() {
	_ = c.conn.Close()
	c.reader.Wait()
}
