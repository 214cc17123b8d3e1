//go:build linux

package bpf

import (
	"cmp"
	"errors"
	"fmt"
	"math"
	"math/bits"
	"sync/atomic"
	"time"

	"github.com/cilium/ebpf"
	"golang.org/x/sys/unix"

	"github.com/routeproof/routeproof/internal/sys/clock"
)

// pause is how long a flow rests before its runs begin again with single packets. Six
// bursts with shorter rests between them finish a probe in time.
const pause = 128 * time.Millisecond

// StampOptions are fixed for the life of a Stamper.
type StampOptions struct {
	// Routes is the largest RouteID that will be used.
	Routes int
	// QueueDepth is the least number of tickets that each route can hold.
	QueueDepth int
	// ProbeTimeout bounds the time from a probe's first fragment to its last.
	ProbeTimeout time.Duration
	// MTU is the longest IP packet that may carry a fragment. Anything longer
	// was merged by an offload, and its segments would get other IDs. Sync sets
	// it anew, from the interfaces.
	MTU int
	// StampDFClear also stamps whole packets that routers may still fragment.
	StampDFClear bool
	// SkipShare is the share of flows, chosen by a keyed hash, that stay untouched.
	SkipShare float64
	// StampMPLS also stamps IP packets under MPLS labels.
	StampMPLS bool
	// IPv6Nodes is the room for IPv6 prefixes, at 1 KB a node, up to MaxIPv6Nodes.
	// A prefix takes at most a node for each byte of it past the second.
	IPv6Nodes int
	// Pause is how long a flow may rest and keep its runs, by default 128 ms. It goes by the
	// kernel's tick, which SetClock cannot move, so traffic that is played slowly needs more.
	Pause time.Duration
}

// A Stamper is the loaded stamp program. It covers no destination until Assign
// is called. It is not safe for concurrent use.
type Stamper struct {
	links   attachments
	maps    map[string]*ebpf.Map
	xdp     *ebpf.Program
	memory  mappings
	events  *ring[stampSent]
	control *stampControl
	cover   cover
	cover6  cover6
	routes  []stampRoute
	plans   []stampPlan
	tickets []stampTicket
	depth   uint32
	spared  map[sourceKey]bool

	departures departures
}

// LoadStamper loads the program with fresh keys, attached to nothing.
func LoadStamper(o StampOptions) (*Stamper, error) {
	var flowKey [4]uint64
	randomWords(flowKey[:])
	return loadStamper(o, flowKey)
}

func loadStamper(o StampOptions, flowKey [4]uint64) (_ *Stamper, err error) {
	if o.Routes < 1 || o.Routes > MaxRoutes {
		return nil, fmt.Errorf("load the stamp program: %d routes; the limit is 1 to %d", o.Routes, MaxRoutes)
	}
	s := &Stamper{depth: 1 << bits.Len(uint(max(o.QueueDepth, 1)-1))}
	if s.links.family, err = s.load(o, flowKey); err != nil {
		return nil, err
	}
	defer func() {
		if err != nil {
			_ = s.Close()
		}
	}()
	s.links.role, s.maps = verifier, s.links.family.maps
	if s.xdp, err = s.links.family.program(variant{program: stampProgStamp}); err != nil {
		return nil, err
	}
	if err := s.mapTables(); err != nil {
		return nil, err
	}
	s.control.Lease = math.MaxUint64
	s.setMaxLength(o.MTU)
	if s.events, err = newRing[stampSent](s.maps[stampMapEvents]); err != nil {
		return nil, err
	}
	if s.departures.events, err = newRing[stampDeparture](s.maps[stampMapDepartures]); err != nil {
		return nil, err
	}
	return s, s.seed()
}

func (s *Stamper) load(o StampOptions, flowKey [4]uint64) (*family, error) {
	spec, err := loadStamp()
	if err != nil {
		return nil, err
	}
	config := stampConfig{
		ProbeTimeout: uint64(o.ProbeTimeout), QueueDepth: s.depth, SkipBelow: uint32(o.SkipShare * (1 << 16)), Pause: uint32(cmp.Or(o.Pause, pause) / jiffy()),
		StampDfClear: uint16(flag(o.StampDFClear)), StampMpls: uint16(flag(o.StampMPLS)),
	}
	config.FlowKey.Word = flowKey
	if err := spec.Variables[stampVarConfig].Set(config); err != nil {
		return nil, err
	}
	spec.Maps[stampMapRoutes].MaxEntries = uint32(o.Routes + 1)
	spec.Maps[stampMapPlans].MaxEntries = uint32(o.Routes + 1)
	spec.Maps[stampMapTickets].MaxEntries = uint32(o.Routes+1) * s.depth
	spec.Maps[stampMapNodes6].MaxEntries = 2 * uint32(max(16, min(o.IPv6Nodes, MaxIPv6Nodes)))
	return newFamily("stamp", spec, nil)
}

// jiffy is the length of the kernel's tick, which is also the step of its coarse clock.
func jiffy() time.Duration {
	var step unix.Timespec
	_ = unix.ClockGetres(unix.CLOCK_MONOTONIC_COARSE, &step) // every kernel has this clock
	return max(time.Duration(step.Nano()), time.Millisecond)
}

func (s *Stamper) mapTables() error {
	m := &s.memory
	s.routes = mapArray[stampRoute](m, s.maps[stampMapRoutes])
	s.plans = mapArray[stampPlan](m, s.maps[stampMapPlans])
	s.tickets = mapArray[stampTicket](m, s.maps[stampMapTickets])
	s.departures.ids = mapArray[uint64](m, s.maps[stampMapAwaitedIds])
	s.departures.packets = mapArray[stampAwaited](m, s.maps[stampMapAwaited])
	s.cover = cover{
		covered:     mapArray[uint64](m, s.maps[stampMapCovered]),
		split:       mapArray[uint64](m, s.maps[stampMapSplit]),
		blockRoutes: mapArray[RouteID](m, s.maps[stampMapBlockRoutes]),
		splitRoutes: mapArray[[256]RouteID](m, s.maps[stampMapSplitRoutes]),
		plans:       s.plans,
	}
	s.cover6 = cover6{root: mapArray[RouteID](m, s.maps[stampMapRoot6]), nodes: mapArray[[2][256]RouteID](m, s.maps[stampMapNodes6])}
	s.cover6.kept = mapArray[uint64](m, s.maps[stampMapKept6])
	if control := mapArray[stampControl](m, s.maps[controlSection]); m.err == nil {
		s.control, s.cover6.generation = &control[0], &control[0].Generation6
	}
	return m.err
}

// seed gives each CPU's generator its own key.
func (s *Stamper) seed() error {
	n, err := ebpf.PossibleCPU()
	if err != nil {
		return err
	}
	cpus := make([]stampCpu, n)
	for i := range cpus {
		randomWords(cpus[i].Generator.Key[:])
	}
	return s.maps[stampMapCpus].Put(uint32(0), cpus)
}

// Program is for running packets through the XDP program off the network.
func (s *Stamper) Program() *ebpf.Program { return s.xdp }

// EgressProgram is Program for the egress program, which runs at TC.
func (s *Stamper) EgressProgram() (*ebpf.Program, error) {
	s.links.mu.Lock()
	defer s.links.mu.Unlock()
	return s.links.family.program(variant{program: stampProgDepart})
}

// setWord spares a line of memory that every packet reads, unless the value is new.
func setWord(word *uint64, value uint64) {
	if atomic.LoadUint64(word) != value {
		atomic.StoreUint64(word, value)
	}
}

func (s *Stamper) setMaxLength(mtu int) { atomic.StoreUint32(&s.control.MaxLength, uint32(mtu)) }

// SetClock makes the program's clock read now. It starts as CLOCK_MONOTONIC.
func (s *Stamper) SetClock(now time.Duration) error {
	setWord(&s.control.ClockOffset, uint64(now-clock.Now()))
	return nil
}

// SetPadding makes each covered packet take d, probe or not, and two thirds of d as it leaves,
// for up to 5% of each CPU. Zero turns it off, which also saves reading the clock for every packet.
func (s *Stamper) SetPadding(d time.Duration) error {
	setWord(&s.control.Padding, uint64(d))
	return nil
}

// Renew lets the programs work until a time on their clock. They start no probe
// that could end later, and soon after it they stop changing packets. Until the
// first call there is no limit.
func (s *Stamper) Renew(until time.Duration) { setWord(&s.control.Lease, uint64(until)) }

// Drain passes on every probe finished so far.
func (s *Stamper) Drain(handle func(Sent)) error {
	return s.events.drain(func(e *stampSent) {
		handle(Sent{
			Token: e.Token, Time: time.Duration(e.Time), Flow: e.Flow,
			Source: addrOf(e.Ends.Source), Destination: addrOf(e.Ends.Destination),
			Route: RouteID(e.Route), Length: e.Length, Own: e.Own != 0, Extra: e.Extra,
		})
	})
}

// Counters sums over all CPUs.
func (s *Stamper) Counters() (c StampCounters, err error) {
	var cpus []stampCpu
	if err := s.maps[stampMapCpus].Lookup(uint32(0), &cpus); err != nil {
		return c, fmt.Errorf("read the stamp counters: %w", err)
	}
	for i := range cpus {
		cpu := &cpus[i]
		c.Stamped += cpu.Heads + cpu.Joined
		c.Heads += cpu.Heads
		c.Merged += cpu.Merged
		c.NoRoom += cpu.NoRoom
		c.Clamped += cpu.Clamped
		c.LostEvents += cpu.LostEvents
	}
	return c, nil
}

// Close unloads the programs. After Persist they stay attached, and change nothing more.
func (s *Stamper) Close() error {
	if s.control != nil {
		s.Renew(0)
		setWord(&s.control.Padding, 1) // which makes every packet look at the lease
		s.control = nil
	}
	return errors.Join(s.links.close(), s.events.close(), s.departures.events.close(), s.memory.close())
}
