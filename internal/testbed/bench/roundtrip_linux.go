package bench

import (
	"errors"
	"fmt"
	"runtime"
	"slices"
	"time"

	"golang.org/x/sys/unix"

	"github.com/routeproof/routeproof/internal/testbed/lab"
)

const (
	pingEvery    = 200 * time.Microsecond
	pingsPerTurn = 500
)

// roundTrips measures round trips as applications see them, and the part of them
// that is spent on the path. A repeat is the median of its turns.
func (f figures) roundTrips(s stage, repeats, turns int) error {
	for range repeats {
		each := figures{}
		err := s.alternate(turns, []string{bare, product, empty, paused}, func(kind string, r *rig) {
			latency := r.send(lightLoad).Latency
			each.add(kind+" median", latency.P50)
			each.add(kind+" p99", latency.P99)
		})
		if err == nil {
			err = s.alternate((turns+1)/2, []string{bare, product, empty, unpadded}, func(kind string, r *rig) {
				r.try(func() error {
					times, err := pathTimes(r.Lab)
					if err == nil {
						each.add(kind+" path median", times.median())
						each.add(kind+" path p99", times[len(times)*99/100])
					}
					return err
				})
			})
		}
		if err != nil {
			return err
		}
		for name, values := range each {
			f.add(name, values.median())
		}
	}
	return nil
}

// pathTimes returns round-trip times in microseconds, in order. One thread plays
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
	slices.Sort(times)
	return times, nil
}

func (f figures) roundTripResults() (results []Result) {
	for _, stat := range []string{"median", "p99"} {
		base := f[bare+" "+stat]
		results = append(results,
			compare("round trip, "+stat, "µs", f[product+" "+stat], "no XDP", base).atMost(slices.Max(base)/base.median()),
			compare(fmt.Sprintf("round trip, %s, apart from XDP itself", stat), "µs", f[product+" "+stat], "empty programs", f[empty+" "+stat]),
			compare(fmt.Sprintf("round trip, %s, with the daemons paused", stat), "µs", f[paused+" "+stat], "empty programs", f[empty+" "+stat]))
	}
	for _, stat := range []string{"median", "p99"} {
		path := func(kind string) samples { return f[kind+" path "+stat] }
		results = append(results,
			compare("the path alone, "+stat, "µs", path(product), "no XDP", path(bare)),
			compare(fmt.Sprintf("the path alone, %s, hide_timing off", stat), "µs", path(unpadded), "empty programs", path(empty)))
	}
	return results
}
