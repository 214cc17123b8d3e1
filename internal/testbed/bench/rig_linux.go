package bench

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"net/netip"
	"os"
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
	ctx       context.Context
	duration  time.Duration
	receiving int   // the kernel thread of dst's link, once it has one
	err       error // the first failure; after it, every step does nothing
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

func (r *rig) startSink() {
	r.try(func() error {
		return r.Spawn("dst", "sink", "loadgen", "sink", "--listen", lab.Sink.String(), "--duration", "1h")
	})
}

// attachEmpty puts programs that do nothing where ours would be, until the links are closed.
func (r *rig) attachEmpty() (links []link.Link) {
	r.try(func() error {
		d, err := newDriver(lab.Sink.Addr(), []netip.Addr{lab.Sink.Addr()})
		if err != nil {
			return err
		}
		defer d.close()
		for _, end := range hooks {
			err = errors.Join(err, r.OnLink(end[0], end[1], func(device netlink.Link) error {
				attached, err := link.AttachXDP(link.XDPOptions{Program: d.objects.Empty, Interface: device.Attrs().Index, Flags: link.XDPDriverMode})
				if err == nil {
					links = append(links, attached)
				}
				return err
			}))
		}
		return err
	})
	return links
}

// startDaemons starts fresh ones: a verifier on v, and a prover and its portal on e.
func (r *rig) startDaemons(s lab.Settings) {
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
}

// product runs f with fresh daemons and a sink.
func (r *rig) product(s lab.Settings, f func()) {
	r.startDaemons(s)
	r.startSink()
	f()
	r.try(r.EndAll)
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
func (r *rig) send(options string) loadgen.Report { return r.sendFrom("src", options) }

func (r *rig) sendFrom(node, options string) (report loadgen.Report) {
	r.try(func() error {
		args := fmt.Sprintf("loadgen source --json --quiet --to %s --duration %v %s", lab.Sink, r.duration, options)
		cmd, err := r.Command(r.ctx, strings.Fields(args)...)
		if err != nil {
			return err
		}
		var out, problem bytes.Buffer
		cmd.Stdout, cmd.Stderr = &out, &problem
		if err := r.Do(node, cmd.Run); err != nil {
			return fmt.Errorf("%s: %w: %s", args, err, &problem)
		}
		return json.Unmarshal(out.Bytes(), &report)
	})
	return report
}
