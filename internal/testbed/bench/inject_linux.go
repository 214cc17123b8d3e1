package bench

import (
	"context"
	"errors"
	"fmt"
	"net/netip"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"github.com/cilium/ebpf"
	"github.com/vishvananda/netlink"

	"github.com/routeproof/routeproof/internal/ops/status"
	"github.com/routeproof/routeproof/internal/testbed/lab"
)

// InjectSettings is a lab for Inject: one prover, on e, with secrets enough that
// its program is not replaced meanwhile.
func InjectSettings(probeRate float64) lab.Settings {
	return lab.Settings{Provers: []string{"e"}, ProbeRate: probeRate, Extra: map[string]string{"verifier": "grant_size = 16_000_000"}}
}

// An Injection is a load of millions of packets a second, which veth cannot carry.
type Injection struct {
	Flows            int
	PacketsPerSecond float64
	Duration         time.Duration
}

// Inject runs packets straight through the running daemons' own programs: the
// verifier's, and then that of the prover on e. The driver stands in for the egress
// program between them. Everything else is as always, and the replies cross the lab's
// network. It returns the status once the probes have settled.
func Inject(ctx context.Context, l *lab.Lab, load Injection) (status.Status, error) {
	maps := mapsOf(l.PID("v", "verifier"), driverMapAwaited, driverMapAwaitedIds, driverMapDepartures)
	for _, m := range maps {
		defer m.Close()
	}
	d, err := newDriverOn(maps, lab.Address("src", "v"), []netip.Addr{lab.Sink.Addr()})
	if err != nil {
		return status.Status{}, err
	}
	defer d.close()
	err = errors.Join(
		l.OnLink("v", "e", func(device netlink.Link) error { d.state.Uplink = uint32(device.Attrs().Index); return nil }),
		l.OnLink("e", "v", func(device netlink.Link) error { d.state.Neighbour = [6]byte(device.Attrs().HardwareAddr); return nil }))
	if err != nil {
		return status.Status{}, err
	}
	var programs [2]*ebpf.Program
	for i, hook := range hooks {
		if programs[i], d.ifindex, err = attached(l, hook); err != nil {
			return status.Status{}, err
		}
		defer programs[i].Close()
	}

	err = l.Do("e", func() error {
		_, err := d.run(1, load.Flows, programs[:]...)
		for start, sent := time.Now(), 0; err == nil && time.Since(start) < load.Duration; time.Sleep(time.Millisecond) {
			due := int(time.Since(start).Seconds()*load.PacketsPerSecond) - sent
			if n := min(due, int(load.PacketsPerSecond/10)); n > 0 {
				_, err = d.again(n, load.Flows, len(programs))
			}
			sent, err = sent+due, errors.Join(err, ctx.Err())
		}
		return err
	})
	if err != nil {
		return status.Status{}, err
	}
	time.Sleep(2300 * time.Millisecond) // past the deadline of the lab's last probes
	return l.Status(ctx)
}

// mapsOf opens those of a process's maps that have one of some names.
func mapsOf(pid int, names ...string) map[string]*ebpf.Map {
	found := map[string]*ebpf.Map{}
	files, _ := filepath.Glob(fmt.Sprintf("/proc/%d/fdinfo/*", pid)) // the pattern is well formed
	for _, file := range files {
		text, _ := os.ReadFile(file) // it may just have been closed
		var id ebpf.MapID
		if _, after, ok := strings.Cut(string(text), "map_id:"); ok {
			_, _ = fmt.Sscan(after, &id) // zero opens nothing
		}
		m, err := ebpf.NewMapFromID(id)
		if err != nil {
			continue
		}
		if info, err := m.Info(); err == nil && slices.Contains(names, info.Name) && found[info.Name] == nil {
			found[info.Name] = m
		} else {
			_ = m.Close()
		}
	}
	return found
}

// attached returns the program on a hook, and that interface's index.
func attached(l *lab.Lab, hook [2]string) (program *ebpf.Program, ifindex int, err error) {
	err = l.OnLink(hook[0], hook[1], func(device netlink.Link) (err error) {
		ifindex = device.Attrs().Index
		program, err = ebpf.NewProgramFromID(ebpf.ProgramID(device.Attrs().Xdp.ProgId))
		return err
	})
	return program, ifindex, err
}
