package bench

import (
	"errors"
	"runtime"
	"syscall"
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
		if u != unpadded {
			times := r.pathTimes(r.Lab)
			if r.err == nil {
				f.add(u.name+" median", times[0].median())
				f.add(u.name+" p99", times[0].percentile(99))
			}
			return
		}
		// The machine drifts by more than hide_timing costs, so these two labs take turns ping by ping.
		s.signal(syscall.SIGCONT, xdp)
		time.Sleep(wakeTime)
		if times := r.pathTimes(r.Lab, s.rigs[xdp].Lab); r.err == nil {
			f.add("off", times[0].median())
			f.add("added", times[1].median()-times[0].median())
		}
		time.Sleep(replyTime)
		s.signal(syscall.SIGSTOP, xdp)
	})
	return s.report(func() []Result {
		return []Result{
			compare("the path alone, median", "µs", f["xdp median"], bare.title, f["bare median"]),
			compare("the path alone, p99", "µs", f["xdp p99"], bare.title, f["bare p99"]),
			compare("latency that hide_timing adds", "µs", f["added"], "the path with hide_timing off", f["off"]).within(0.5),
		}
	})
}

// pathTimes returns round-trip times in microseconds, for each of some labs. One thread plays
// both ends and never sleeps, so they hold no process's wake-up.
func (r *rig) pathTimes(labs ...*lab.Lab) []samples {
	times := make([]samples, len(labs))
	r.try(func() error {
		pingers := make([]pinger, len(labs))
		for i, l := range labs {
			defer pingers[i].close()
			if err := pingers[i].open(l); err != nil {
				return err
			}
		}
		runtime.LockOSThread()
		defer runtime.UnlockOSThread()
		for n := range pingsPerTurn * len(labs) {
			i, start := n%len(labs), time.Now()
			if err := pingers[i].ping(); err != nil {
				return err
			}
			times[i] = append(times[i], float64(time.Since(start))/1e3)
			for time.Since(start) < pingEvery {
				continue
			}
		}
		return nil
	})
	return times
}

// A pinger has a socket on a lab's src, and one on its dst.
type pinger struct {
	sockets []int
	payload [36]byte
}

var echoAddress = &unix.SockaddrInet4{Addr: lab.Sink.Addr().As4(), Port: int(lab.Sink.Port()) + 1}

func (p *pinger) open(l *lab.Lab) error {
	for _, node := range []string{"src", "dst"} {
		if err := l.Do(node, func() error {
			fd, err := unix.Socket(unix.AF_INET, unix.SOCK_DGRAM|unix.SOCK_NONBLOCK|unix.SOCK_CLOEXEC, 0)
			if err == nil {
				p.sockets = append(p.sockets, fd)
			}
			return err
		}); err != nil {
			return err
		}
	}
	return errors.Join(unix.Bind(p.sockets[1], echoAddress), unix.Connect(p.sockets[0], echoAddress))
}

func (p *pinger) ping() error {
	sender, err := p.cross(p.sockets[0], echoAddress, p.sockets[1])
	if err == nil {
		_, err = p.cross(p.sockets[1], sender, p.sockets[0])
	}
	return err
}

func (p *pinger) cross(from int, to unix.Sockaddr, at int) (unix.Sockaddr, error) {
	err := unix.Sendto(from, p.payload[:], 0, to)
	for start := time.Now(); err == nil && time.Since(start) < time.Second; {
		if _, sender, err := unix.Recvfrom(at, p.payload[:], 0); !errors.Is(err, unix.EAGAIN) {
			return sender, err
		}
	}
	return nil, errors.Join(errors.New("a ping across the lab was lost"), err)
}

func (p *pinger) close() {
	for _, fd := range p.sockets {
		_ = unix.Close(fd)
	}
}
