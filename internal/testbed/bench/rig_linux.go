package bench

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"net/netip"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"time"

	"github.com/cilium/ebpf/link"
	"github.com/vishvananda/netlink"

	"github.com/routeproof/routeproof/internal/testbed/lab"
	"github.com/routeproof/routeproof/loadgen"
)

// hooks are where the rig's programs run.
var hooks = [][2]string{{"v", "src"}, {"e", "v"}}

// A rig is a lab whose routers v and e run nothing, empty programs, or routeproof.
type rig struct {
	*lab.Lab
	ctx      context.Context
	duration time.Duration
	err      error // the first failure; after it, every step does nothing
}

// withRig builds a lab for f, and removes it.
func withRig(ctx context.Context, name string, duration time.Duration, f func(*rig)) error {
	return lab.With(name, func(l *lab.Lab) error {
		r := &rig{Lab: l, ctx: ctx, duration: duration, err: errors.Join(lab.Sweep(), l.Build())}
		f(r)
		return r.err
	})
}

func (r *rig) try(f func() error) {
	if r.err == nil {
		r.err = r.ctx.Err()
	}
	if r.err == nil {
		r.err = f()
	}
}

// bare runs f on routers without any program.
func (r *rig) bare(f func()) {
	r.try(func() error { return r.Spawn("dst", "sink", "loadgen", "sink", "--listen", lab.Sink.String()) })
	f()
	r.try(r.EndAll)
}

// empty runs f with programs that do nothing where ours would be.
func (r *rig) empty(f func()) {
	r.try(func() error {
		d, err := newDriver(lab.Sink.Addr(), []netip.Addr{lab.Sink.Addr()})
		if err != nil {
			return err
		}
		defer d.close()
		for _, end := range hooks {
			var attached link.Link
			err := r.OnLink(end[0], end[1], func(device netlink.Link) (err error) {
				attached, err = link.AttachXDP(link.XDPOptions{Program: d.objects.Empty, Interface: device.Attrs().Index, Flags: link.XDPDriverMode})
				return err
			})
			if err != nil {
				return err
			}
			defer attached.Close()
		}
		r.bare(f)
		return r.err
	})
}

// product runs f with fresh daemons: a verifier on v and a prover on e.
func (r *rig) product(s lab.Settings, f func()) {
	s.Provers = []string{"e"}
	r.try(func() error {
		for _, dir := range []string{r.Path("v", "verifier-state"), r.Path("e", "prover-state"), r.Path("e", "setup-server-state")} {
			if err := os.RemoveAll(dir); err != nil {
				return err
			}
		}
		defer time.Sleep(r.duration / 2) // for the daemons to finish starting
		return r.Launch(r.ctx, s)
	})
	r.bare(f)
}

// shape limits src to 1 Gbps while f runs.
func (r *rig) shape(f func()) {
	const bytesPerSecond = 125_000_000
	change := func(apply func(netlink.Qdisc) error) {
		r.try(func() error {
			return r.OnLink("src", "v", func(device netlink.Link) error {
				return apply(&netlink.Tbf{
					QdiscAttrs: netlink.QdiscAttrs{LinkIndex: device.Attrs().Index, Handle: netlink.MakeHandle(1, 0), Parent: netlink.HANDLE_ROOT},
					Rate:       bytesPerSecond, Buffer: netlink.Xmittime(bytesPerSecond, 256<<10), Limit: 16 << 20,
				})
			})
		})
	}
	change(netlink.QdiscAdd)
	f()
	change(netlink.QdiscDel)
}

// send runs the load generator on src.
func (r *rig) send(options string) (report loadgen.Report) {
	r.try(func() error {
		args := fmt.Sprintf("loadgen source --json --quiet --to %s --duration %v %s", lab.Sink, r.duration, options)
		cmd, err := r.Command(r.ctx, strings.Fields(args)...)
		if err != nil {
			return err
		}
		var out, problem bytes.Buffer
		cmd.Stdout, cmd.Stderr = &out, &problem
		if err := r.Do("src", cmd.Run); err != nil {
			return fmt.Errorf("%s: %w: %s", args, err, &problem)
		}
		return json.Unmarshal(out.Bytes(), &report)
	})
	return report
}

// usage is a daemon's processor time and resident memory.
type usage struct {
	cpu   time.Duration
	bytes float64
	at    time.Time
}

func firstField(path string, field int) float64 {
	text, _ := os.ReadFile(path) // a thread may just have ended
	fields := append(strings.Fields(string(text)), "0", "0")
	v, _ := strconv.ParseFloat(fields[field], 64)
	return v
}

func (r *rig) usage(node, role string) usage {
	pid := r.PID(node, role)
	u := usage{at: time.Now(), bytes: firstField(fmt.Sprintf("/proc/%d/statm", pid), 1) * float64(os.Getpagesize())}
	threads, _ := filepath.Glob(fmt.Sprintf("/proc/%d/task/*/stat", pid)) // the pattern is well formed
	for _, thread := range threads {
		u.cpu += time.Duration(firstField(filepath.Join(filepath.Dir(thread), "schedstat"), 0))
	}
	r.try(func() error {
		if u.cpu == 0 {
			return fmt.Errorf("cannot read the processor time of the %s; the kernel needs CONFIG_SCHED_INFO", role)
		}
		return nil
	})
	return u
}

// percentSince is the share of one core used since an earlier reading.
func (u usage) percentSince(before usage) float64 {
	return 100 * float64(u.cpu-before.cpu) / float64(u.at.Sub(before.at))
}
