package bench

import (
	"errors"
	"runtime"
	"time"

	"golang.org/x/sys/unix"

	"github.com/routeproof/routeproof/internal/testbed/lab"
)

const (
	pingEvery    = 200 * time.Microsecond
	pingsPerTurn = 1000
)

// roundTrips measures them as applications see them, beside light traffic.
func (s *stage) roundTrips(rounds int) []Result {
	f := figures{}
	s.alternate(rounds, lossless, []*setup{bare, xdp, empty}, func(u *setup, r *rig) {
		load := func() {
			latency := r.send(lightLoad).Latency
			f.add(u.name+" median", latency.P50)
			f.add(u.name+" p99", latency.P99)
		}
		if u == xdp {
			s.usage.measureUsage(r, "calm", load)
		} else {
			load()
		}
	})
	return s.report(func() []Result {
		return []Result{
			compare("round trip, median", "µs", f["xdp median"], bare.title, f["bare median"]),
			compare("round trip, p99", "µs", f["xdp p99"], bare.title, f["bare p99"]).atMost(1.15),
			compare("round trip, p99, apart from XDP itself", "µs", f["xdp p99"], empty.title, f["empty p99"]),
		}
	})
}

// paths measures the part of a round trip that is spent on the path.
func (s *stage) paths(rounds int) []Result {
	f := figures{}
	s.alternate(rounds, lossless, []*setup{bare, xdp, unpadded}, func(u *setup, r *rig) {
		r.try(func() error {
			times, err := pathTimes(r.Lab)
			if err == nil {
				f.add(u.name+" median", times.median())
				f.add(u.name+" p99", times.percentile(99))
			}
			return err
		})
	})
	return s.report(func() []Result {
		added := f["xdp median"].combine(f["unpadded median"], minus)
		return []Result{
			compare("the path alone, median", "µs", f["xdp median"], bare.title, f["bare median"]),
			compare("the path alone, p99", "µs", f["xdp p99"], bare.title, f["bare p99"]),
			compare("latency that hide_timing adds", "µs", added, "the path with hide_timing off", f["unpadded median"]).within(0.5),
		}
	})
}

// pathTimes returns round-trip times in microseconds. One thread plays
// both ends and never sleeps, so they hold no process's wake-up.
func pathTimes(l *lab.Lab) (times samples, err error) {
	address := &unix.SockaddrInet4{Addr: lab.Sink.Addr().As4(), Port: int(lab.Sink.Port()) + 1}
	var ends [2]int
	for i, node := range []string{"dst", "src"} {
		if err := l.Do(node, func() (err error) {
			ends[i], err = unix.Socket(unix.AF_INET, unix.SOCK_DGRAM|unix.SOCK_NONBLOCK|unix.SOCK_CLOEXEC, 0)
			return err
		}); err != nil {
			return nil, err
		}
		defer unix.Close(ends[i])
	}
	echo, ping := ends[0], ends[1]
	if err := errors.Join(unix.Bind(echo, address), unix.Connect(ping, address)); err != nil {
		return nil, err
	}

	runtime.LockOSThread()
	defer runtime.UnlockOSThread()
	payload := make([]byte, 36)
	cross := func(from int, to unix.Sockaddr, at int) (unix.Sockaddr, error) {
		err := unix.Sendto(from, payload, 0, to)
		for start := time.Now(); err == nil && time.Since(start) < time.Second; {
			if _, sender, err := unix.Recvfrom(at, payload, 0); !errors.Is(err, unix.EAGAIN) {
				return sender, err
			}
		}
		return nil, errors.Join(errors.New("a ping across the lab was lost"), err)
	}
	for range pingsPerTurn {
		start := time.Now()
		sender, err := cross(ping, address, echo)
		if err == nil {
			_, err = cross(echo, sender, ping)
		}
		if err != nil {
			return nil, err
		}
		times = append(times, float64(time.Since(start))/1e3)
		for time.Since(start) < pingEvery {
			continue
		}
	}
	return times, nil
}
