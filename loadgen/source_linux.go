package loadgen

import (
	"context"
	"fmt"
	"math"
	"math/rand/v2"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/routeproof/routeproof/internal/sys/clock"
)

// A source is one run.
type source struct {
	Options
	run   uint32
	start time.Time

	packets, bytes, flows, retransmitted, reordered atomic.Uint64
}

// Send sends until the duration has passed or ctx ends, and reports what arrived.
func Send(ctx context.Context, o Options) (Report, error) {
	if err := o.validate(); err != nil {
		return Report{}, OptionError{err}
	}
	s := &source{Options: o, run: rand.Uint32()}
	s.Sizes = slices.Clone(o.Sizes)
	for i, size := range s.Sizes {
		s.Sizes[i] = max(size, udpOverhead(s.To.Addr())+messageSize)
	}
	control, err := dialControl(s.To, s.run)
	if err != nil {
		return Report{}, err
	}
	defer control.close()
	if _, ok := control.totals(ctx); !ok {
		return Report{}, fmt.Errorf("no sink answers at %s; start one there with \"routeproof loadgen sink --listen %[1]s\"", s.To)
	}

	s.start = time.Now()
	sending, stop := context.WithTimeout(ctx, s.Duration)
	var helpers sync.WaitGroup
	helpers.Go(func() { control.ping(sending, s.Duration) })
	helpers.Go(func() { s.showProgress(sending) })
	report := Report{Protocol: "udp"}
	if s.TCP {
		report.Protocol, err = "tcp", s.sendTCP(sending)
	} else {
		err = s.sendUDP(sending)
	}
	report.Seconds = time.Since(s.start).Seconds()
	stop()
	helpers.Wait()
	if err != nil {
		return Report{}, err
	}
	return s.finish(context.WithoutCancel(ctx), control, report)
}

// finish asks the sink until what was in flight has arrived or is lost.
func (s *source) finish(ctx context.Context, control *control, r Report) (Report, error) {
	r.Flows, r.SentPackets, r.SentBytes = s.flows.Load(), s.packets.Load(), s.bytes.Load()
	var got Totals
	for range 20 {
		next, ok := control.totals(ctx)
		if !ok {
			return Report{}, fmt.Errorf("the sink at %s stopped answering, so what arrived is unknown; give it a longer --duration", s.To)
		}
		settled := next == got || next.Bytes == r.SentBytes
		if got = next; settled {
			break
		}
		time.Sleep(100 * time.Millisecond)
	}
	r.ReceivedPackets, r.ReceivedBytes, r.Reordered = got.Packets, got.Bytes, got.Reordered
	if s.TCP {
		r.ReceivedPackets, r.Reordered = r.SentPackets-s.retransmitted.Load(), s.reordered.Load()
	}
	if r.SentPackets > 0 {
		r.Loss = max(0, 1-float64(r.ReceivedPackets)/float64(r.SentPackets))
	}
	r.BitsPerSecond, r.PacketsPerSecond = 8*float64(r.ReceivedBytes)/r.Seconds, float64(r.ReceivedPackets)/r.Seconds
	r.Latency = control.latency()
	return r, nil
}

func (s *source) showProgress(ctx context.Context) {
	for s.Progress != nil && clock.Sleep(ctx, time.Second) {
		s.Progress(time.Since(s.start), s.packets.Load(), s.bytes.Load())
	}
}

// flowLength is in packets. With a Pareto shape of 1.2, most flows are too
// short for a probe and most packets are in long ones.
func (s *source) flowLength() int {
	if !s.HeavyTail {
		return math.MaxInt32 << 8
	}
	return int(min(2/math.Pow(1-rand.Float64(), 1/1.2), 1e9))
}
