package bench

import (
	"encoding/binary"
	"errors"
	"fmt"
	"net/netip"
	"runtime"
	"time"

	"github.com/cilium/ebpf"
	"golang.org/x/sys/unix"

	"github.com/routeproof/routeproof/internal/probe/frame"
)

// A shape is the kind of packet that a driver makes. The zero shape is the least of IPv4 and UDP.
type shape struct {
	// full makes it 1,500 bytes, and bursts makes about 30 in a row of one flow.
	full, bursts bool
	// driven writes the whole header each time, which the other two need.
	driven, v6, tagged bool
}

// A driver runs packets of many flows through programs, off the network.
type driver struct {
	objects driverObjects
	state   driverDriver
	small   []byte
	full    []byte
	shape   shape
	tc      bool // the program under test runs at TC
	ifindex int  // the interface that they seem to arrive on, if any
}

// newDriver takes a power of two of destinations, up to 65,536.
func newDriver(source netip.Addr, destinations []netip.Addr) (*driver, error) {
	return newDriverOn(nil, source, destinations)
}

// newDriverOn takes a verifier's maps, for the probes that it confirms between two stages.
func newDriverOn(maps map[string]*ebpf.Map, source netip.Addr, destinations []netip.Addr) (*driver, error) {
	from, to := netip.AddrPortFrom(source, 1), netip.AddrPortFrom(destinations[0], 1)
	d := &driver{small: frame.UDP(from, to, 46), full: frame.UDP(from, to, 1500)}
	if err := loadDriverObjects(&d.objects, &ebpf.CollectionOptions{MapReplacements: maps}); err != nil {
		return nil, fmt.Errorf("load the benchmark's programs: %w; this benchmark needs root", err)
	}
	table := new(driverDestinations)
	for i, addr := range destinations {
		table.Address[i] = binary.LittleEndian.Uint32(addr.AsSlice())
	}
	d.state.DestinationMask = uint32(len(destinations) - 1)
	if err := d.objects.Destinations.Put(uint32(0), table); err != nil {
		return nil, errors.Join(err, d.objects.Close())
	}
	return d, nil
}

// run passes packets of random flows through one program, or two in a row, and
// returns the nanoseconds that each took.
func (d *driver) run(packets, flows int, programs ...*ebpf.Program) (float64, error) {
	for i, program := range programs {
		stages := d.objects.Stages
		if d.tc = program.Type() == ebpf.SchedCLS; d.tc {
			stages = d.objects.TcStages
		}
		if err := stages.Put(uint32(i), program); err != nil {
			return 0, err
		}
	}
	return d.again(packets, flows, len(programs))
}

// again is run with the same programs, which saves the kernel's wait for a change.
func (d *driver) again(packets, flows, stages int) (float64, error) {
	d.state.Random += 1 << 40
	d.state.Flows, d.state.TwoStages, d.state.Bursts = uint32(flows), uint32(stages-1), map[bool]uint16{true: 1}[d.shape.bursts]
	program, data := d.objects.Drive, d.small
	if d.shape.full {
		data = d.full
	}
	if err := d.objects.State.Put(uint32(0), &d.state); err != nil {
		return 0, err
	}
	if d.shape.driven {
		program, data = d.objects.DriveCarrier, make([]byte, 14+64)
		bit := map[bool]uint16{true: 1}
		if err := d.objects.Shapes.Put(uint32(0), driverShape{Frame: uint32(len(data)), V6: bit[d.shape.v6], Tagged: bit[d.shape.tagged]}); err != nil {
			return 0, err
		}
	}
	// The kernel's struct xdp_md. A test run that a signal interrupts starts over.
	context := [6]uint32{1: uint32(len(data)), 3: uint32(d.ifindex)}
	// Thread time leaves out the kernel's sleep at the start and end of a run.
	runtime.LockOSThread()
	defer runtime.UnlockOSThread()
	start := threadTime()
	options := ebpf.RunOptions{Data: data, Context: context, Repeat: uint32(packets * stages)}
	const xdpPass, tcNext = 2, 1<<32 - 1
	pass := uint32(xdpPass)
	if d.tc {
		// The start of struct __sk_buff. With an ingress_ifindex, the packet counts as forwarded.
		program, options.Context, pass = d.objects.DriveTc, [10]uint32{9: 1}, tcNext
	}
	options.Reset = func() { start = threadTime() } //nolint:staticcheck // nothing else tells of a restart
	verdict, err := program.Run(&options)
	if err == nil && verdict != pass {
		err = fmt.Errorf("the program under test gave verdict %d", verdict)
	}
	return float64(threadTime()-start) / float64(packets), err
}

func threadTime() time.Duration {
	var ts unix.Timespec
	_ = unix.ClockGettime(unix.CLOCK_THREAD_CPUTIME_ID, &ts) // every kernel has this clock
	return time.Duration(ts.Nano())
}

func (d *driver) close() { _ = d.objects.Close() }
