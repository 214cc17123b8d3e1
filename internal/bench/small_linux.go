package bench

import (
	"errors"
	"net/netip"
	"syscall"
	"time"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/link"
	"github.com/vishvananda/netlink"

	"github.com/routeproof/routeproof/internal/lab"
)

// hooks are where the rig's programs run.
var hooks = [][2]string{{"v", "src"}, {"e", "v"}}

// attached returns the program on a hook, and that interface's index.
func attached(l *lab.Lab, hook [2]string) (program *ebpf.Program, ifindex int, err error) {
	err = l.OnLink(hook[0], hook[1], func(device netlink.Link) (err error) {
		ifindex = device.Attrs().Index
		program, err = ebpf.NewProgramFromID(ebpf.ProgramID(device.Attrs().Xdp.ProgId))
		return err
	})
	return program, ifindex, err
}

// linkOf finds the link that holds one of the lab's programs.
func linkOf(program *ebpf.Program) (link.Link, error) {
	info, err := program.Info()
	if err != nil {
		return nil, err
	}
	id, _ := info.ID()
	var links link.Iterator
	defer links.Close()
	for links.Next() {
		if l, err := links.Link.Info(); err == nil && l.Program == id {
			return links.Take(), nil
		}
	}
	return nil, errors.Join(errors.New("the program has no link"), links.Err())
}

func (r *rig) signalDaemons(signal syscall.Signal) (err error) {
	for _, d := range daemons {
		if pid := r.PID(d[0], d[1]); pid != 0 {
			err = errors.Join(err, syscall.Kill(pid, signal))
		}
	}
	return err
}

// smallPackets measures the rate of 64-byte packets. That rate drifts by a
// quarter within seconds on a shared machine, so it alternates in short turns:
// for the baseline, it pauses the daemons and swaps empty programs in.
func (f figures) smallPackets(r *rig, turns int) error {
	d, err := newDriver(lab.Sink.Addr(), []netip.Addr{lab.Sink.Addr()})
	if err != nil {
		return err
	}
	defer d.close()
	ours := map[link.Link]*ebpf.Program{}
	for _, hook := range hooks {
		program, _, err := attached(r.Lab, hook)
		if err != nil {
			return err
		}
		defer program.Close()
		l, err := linkOf(program)
		if err != nil {
			return err
		}
		defer l.Close()
		ours[l] = program
	}

	defer func(usual time.Duration) { r.duration = usual }(r.duration)
	r.duration = 200 * time.Millisecond
	for turn := 0; turn < 2*turns && err == nil && r.err == nil; turn++ {
		kind, signal := "product small", syscall.SIGCONT
		if turn%2 == 0 {
			kind, signal = "empty small", syscall.SIGSTOP
		}
		for l, program := range ours {
			if turn%2 == 0 {
				program = d.objects.Empty
			}
			err = errors.Join(err, l.Update(program))
		}
		err = errors.Join(err, r.signalDaemons(signal))
		f.add(kind, r.send(smallLoad).PacketsPerSecond/1e3)
	}
	return err
}
