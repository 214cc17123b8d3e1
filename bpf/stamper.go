//go:build linux

package bpf

import (
	"errors"
	"fmt"
	"math/bits"
	"net/netip"
	"time"

	"github.com/cilium/ebpf"

	"github.com/routeproof/routeproof/internal/clock"
)

// StampOptions are fixed for the life of a Stamper.
type StampOptions struct {
	// Routes is the largest RouteID that will be used.
	Routes int
	// QueueDepth is the least number of tickets that each route can hold.
	QueueDepth int
	// ProbeTimeout bounds the time from a probe's first fragment to its last.
	ProbeTimeout time.Duration
	// MTU is the longest IP packet that may carry a fragment. Anything longer
	// was merged by an offload, and its segments would get other IDs.
	MTU int
	// StampDFClear also stamps whole packets that routers may still fragment.
	StampDFClear bool
	// SkipShare is the share of flows, chosen by a keyed hash, that stay untouched.
	SkipShare float64
}

// A Stamper is the loaded stamp program. It covers no destination until Assign
// is called. It is not safe for concurrent use.
type Stamper struct {
	objects stampObjects
	memory  mappings
	links   attachments
	events  *ring[stampSent]
	cover   cover
	routes  []stampRoute
	tickets []stampTicket
	depth   uint32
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
	if err := s.load(o, flowKey); err != nil {
		return nil, loadError("stamp", err)
	}
	defer func() {
		if err != nil {
			_ = s.Close()
		}
	}()
	s.routes = mapArray[stampRoute](&s.memory, s.objects.Routes)
	s.tickets = mapArray[stampTicket](&s.memory, s.objects.Tickets)
	s.cover = cover{
		covered:     mapArray[uint64](&s.memory, s.objects.Covered),
		split:       mapArray[uint64](&s.memory, s.objects.Split),
		blockRoutes: mapArray[RouteID](&s.memory, s.objects.BlockRoutes),
		splitRoutes: mapArray[[256]RouteID](&s.memory, s.objects.SplitRoutes),
	}
	if s.memory.err != nil {
		return nil, s.memory.err
	}
	if s.events, err = newRing[stampSent](s.objects.Events); err != nil {
		return nil, err
	}
	return s, s.seed()
}

func (s *Stamper) load(o StampOptions, flowKey [4]uint64) error {
	spec, err := loadStamp()
	if err != nil {
		return err
	}
	config := stampConfig{ProbeTimeout: uint64(o.ProbeTimeout), QueueDepth: s.depth, MaxLength: uint16(min(o.MTU, 0xffff))}
	config.SkipBelow = uint64(o.SkipShare * (1 << 16))
	if o.StampDFClear {
		config.StampDfClear = 1
	}
	config.FlowKey.Word = flowKey
	if err := spec.Variables[stampVarConfig].Set(config); err != nil {
		return err
	}
	spec.Maps[stampMapRoutes].MaxEntries = uint32(o.Routes + 1)
	spec.Maps[stampMapTickets].MaxEntries = uint32(o.Routes+1) * s.depth
	return spec.LoadAndAssign(&s.objects, nil)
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
	return s.objects.Cpus.Put(uint32(0), cpus)
}

// Attach runs the program on what arrives at an interface, and returns the mode used.
func (s *Stamper) Attach(to Interface, mode Mode) (Mode, error) {
	return s.links.attach(s.objects.Stamp, to, mode)
}

// Program is for running packets through the program off the network.
func (s *Stamper) Program() *ebpf.Program { return s.objects.Stamp }

// SetClock makes the program's clock read now. It starts as CLOCK_MONOTONIC.
func (s *Stamper) SetClock(now time.Duration) error {
	return s.objects.ClockOffset.Set(uint64(now - clock.Now()))
}

// SetPadding makes each covered packet take d, probe or not, for up to 5% of each
// CPU. Zero turns it off, which also saves reading the clock for every packet.
func (s *Stamper) SetPadding(d time.Duration) error { return s.objects.Padding.Set(uint64(d)) }

// Sent describes a probe whose last fragment has left, and the packet that bore it.
type Sent struct {
	Token               uint64 // as given to Enqueue
	Time                time.Duration
	Flow                uint64 // a hash that is the same for all probes on one flow
	Source, Destination netip.Addr
	Route               RouteID
	Length              uint16
}

// Drain passes on every probe finished so far.
func (s *Stamper) Drain(handle func(Sent)) error {
	return s.events.drain(func(e *stampSent) {
		handle(Sent{
			Token: e.Token, Time: time.Duration(e.Time), Flow: e.Flow,
			Source: addrFrom(e.Source), Destination: addrFrom(e.Destination),
			Route: RouteID(e.Route), Length: uint16(e.Length),
		})
	})
}

// StampCounters are totals since loading.
type StampCounters struct {
	Stamped    uint64 // packets given an ID
	LostEvents uint64 // finished probes that the full ring could not report
}

// Counters sums over all CPUs.
func (s *Stamper) Counters() (c StampCounters, err error) {
	var cpus []stampCpu
	if err := s.objects.Cpus.Lookup(uint32(0), &cpus); err != nil {
		return c, fmt.Errorf("read the stamp counters: %w", err)
	}
	for _, cpu := range cpus {
		c.Stamped += cpu.Stamped
		c.LostEvents += cpu.LostEvents
	}
	return c, nil
}

// Close detaches and unloads the program.
func (s *Stamper) Close() error {
	return errors.Join(s.links.close(), s.events.close(), s.memory.close(), s.objects.Close())
}
