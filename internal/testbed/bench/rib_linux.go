package bench

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"net"
	"net/netip"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/routeproof/routeproof/internal/bgp/rib"
	"github.com/routeproof/routeproof/internal/bgp/ribgen"
	"github.com/routeproof/routeproof/internal/ops/status"
	"github.com/routeproof/routeproof/internal/testbed/lab"
)

const (
	tableFile   = "mrt/quagga-updates.et-header.2015.gz"
	ribPrefixes = 1_000_000
)

// RIB measures reading an MRT file, and a verifier that holds a full table.
func RIB(ctx context.Context, o Options) ([]Result, error) {
	prefixes := generatePrefixes(ribPrefixes + 1000)
	own := netip.MustParsePrefix("198.18.0.0/15")
	prefixes = slices.DeleteFunc(prefixes, own.Overlaps)[:ribPrefixes]
	reading, err := readingSpeed(ctx, o, prefixes[:577_706])
	if err != nil {
		return nil, err
	}
	f := figures{}
	err = withRig(ctx, "bench", 0, func(r *rig) {
		if !o.Quick {
			o.say("installing %d routes in the verifier's kernel", len(prefixes))
			r.try(func() error { return r.Do("v", func() error { return installRoutes(prefixes) }) })
		}
		for round := range pick(o, 3, 1) {
			o.say("feeding %d prefixes over BMP, round %d", len(prefixes), round+1)
			s := lab.Settings{Traffic: true, Tables: "\n[[feed]]\ntype = \"bmp\"\nallow = [\"127.0.0.1\"]\n"}
			r.try(func() error { return r.Launch(ctx, s) })
			r.try(func() error { return f.fullTable(r, prefixes) })
			r.try(r.EndAll)
		}
	})
	if err != nil {
		return nil, err
	}
	where := pick(o, "in a feed and the kernel", "in a feed")
	return []Result{
		reading,
		compare("peak memory, a million prefixes "+where, "MB", f["memory"], "the limit", samples{400}).atMost(1),
		compare("updates applied while stamping", "a second", f["updates"], "the goal", samples{10_000}).atLeast(1),
		compare("loading the table", "s", f["load"], "its first tenth", f["tenth"]).atMost(10),
	}, nil
}

// readingSpeed runs both programs as a user would, from process start to exit.
func readingSpeed(ctx context.Context, o Options, fallback []netip.Prefix) (Result, error) {
	self, err := os.Executable()
	if _, missing := exec.LookPath("bgpdump"); missing != nil || err != nil {
		return Result{}, errors.Join(err, errors.New("the baseline is bgpdump; install that package"))
	}
	path, kind := filepath.Join(o.Data, tableFile), "real"
	if _, err := os.Stat(path); err != nil {
		dir, err := os.MkdirTemp("", "routeproof-bench")
		if err != nil {
			return Result{}, err
		}
		defer os.RemoveAll(dir)
		var data []byte
		for _, route := range announce(fallback, 6, 0) {
			data = append(data, route.MRT()...)
		}
		if path, kind = filepath.Join(dir, "table.mrt"), "generated"; os.WriteFile(path, data, 0o600) != nil {
			return Result{}, fmt.Errorf("cannot write %s", path)
		}
	}
	var seconds [2]samples
	for range pick(o, 7, 3) {
		for i, command := range [][]string{{self, "rib", path}, {"bgpdump", "-q", "-m", path}} {
			start := time.Now()
			if err := exec.CommandContext(ctx, command[0], command[1:]...).Run(); err != nil {
				return Result{}, fmt.Errorf("%s: %w", command, err)
			}
			seconds[i] = append(seconds[i], time.Since(start).Seconds())
		}
	}
	return compare("read a "+kind+" table of 577706 prefixes", "s", seconds[0], "bgpdump -m", seconds[1]).atMost(0.5), nil
}

// announce gives every few prefixes a path of their own. All cross e, and a third
// cross r too. Each variant moves every prefix to another segment.
func announce(prefixes []netip.Prefix, each, variant int) (routes []ribgen.Route) {
	random := rand.New(rand.NewPCG(uint64(variant), 3))
	for chunk := range slices.Chunk(prefixes, each) {
		second := 70_000 + random.Uint32N(500)
		if (len(routes)+variant)%3 == 0 {
			second = lab.ASN["r"]
		}
		path := rib.Path("").Add(rib.Sequence, lab.ASN["e"], second, 80_000+random.Uint32N(10_000), 100_000+random.Uint32N(75_000))
		routes = append(routes, ribgen.Route{Prefixes: chunk, NextHop: lab.Address("e", "v"), Path: path})
	}
	return routes
}

func installRoutes(prefixes []netip.Prefix) error {
	h, err := netlink.NewHandle(unix.NETLINK_ROUTE)
	if err != nil {
		return err
	}
	defer h.Close()
	for i := 0; i < len(prefixes) && err == nil; i++ {
		p := prefixes[i]
		err = h.RouteAdd(&netlink.Route{Dst: &net.IPNet{IP: p.Addr().AsSlice(), Mask: net.CIDRMask(p.Bits(), 32)}, Gw: lab.Address("e", "v").AsSlice()})
	}
	return err
}

func (f figures) fullTable(r *rig, prefixes []netip.Prefix) error {
	conn, err := r.Dialer("v")(r.ctx, "tcp", "127.0.0.1:11019")
	if err != nil {
		return err
	}
	defer conn.Close()
	held, last := 0, status.Status{}
	// apply sends routes, then one more prefix, and waits until that has taken effect.
	apply := func(routes []ribgen.Route, added int) (seconds float64) {
		held += added + 1
		marker := announce([]netip.Prefix{netip.PrefixFrom(addrFrom(240<<24+uint32(held)<<8), 24)}, 1, 0)
		start, out := time.Now(), bufio.NewWriterSize(conn, 1<<16)
		for _, route := range append(routes, marker...) {
			_, _ = out.Write(route.BMP()) // Flush reports a failure
		}
		for r.try(out.Flush); r.err == nil; time.Sleep(10 * time.Millisecond) {
			r.try(func() (err error) {
				if last, err = r.Status(r.ctx); err == nil && time.Since(start) > 2*time.Minute {
					err = errors.New("the verifier did not catch up")
				}
				return err
			})
			if r.err == nil && last.Feeds[0].Up && last.Feeds[1].Routes == held && last.Backlog == 0 {
				break
			}
		}
		return time.Since(start).Seconds()
	}
	apply(nil, 0)
	tenth := apply(announce(prefixes[:len(prefixes)/10], 8, 0), len(prefixes)/10)
	f.add("tenth", tenth)
	f.add("load", tenth+apply(announce(prefixes[len(prefixes)/10:], 8, 0), len(prefixes)-len(prefixes)/10))
	const updates = 200_000
	f.add("updates", updates/apply(announce(prefixes[:updates], 1, 1), 0))

	text, err := os.ReadFile(fmt.Sprintf("/proc/%d/status", r.PID("v", "verifier")))
	_, peak, _ := strings.Cut(string(text), "VmHWM:")
	var kilobytes float64
	if _, failed := fmt.Sscan(peak, &kilobytes); err != nil || failed != nil || r.err != nil {
		return errors.Join(r.err, err, failed)
	}
	f.add("memory", kilobytes*1024/1e6)
	if route := lab.Route(last); route.State != status.OK || last.VerifiedPrefixes < len(prefixes) || 100*route.Provers[0].Valid < 99*route.Provers[0].Sent {
		return fmt.Errorf("the run is void: %d prefixes are verified, and the lab's route is %+v", last.VerifiedPrefixes, route)
	}
	return nil
}
