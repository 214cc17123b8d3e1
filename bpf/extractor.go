//go:build linux

package bpf

import (
	"encoding/binary"
	"errors"
	"fmt"
	"maps"
	"math"
	"net/netip"
	"sync"
	"time"

	"github.com/cilium/ebpf"

	"github.com/routeproof/routeproof/internal/probe/protocol"
)

// tickLength is the unit in which the program measures how long a flow has been idle.
const tickLength = 100 * time.Millisecond

// ways is how many windows a bucket holds.
const ways = 4

// maxHotBuckets is 2 MB. Past that, cache and TLB misses cost more than spilling.
const maxHotBuckets = 1 << 15

// ExtractOptions are fixed for the life of an Extractor.
type ExtractOptions struct {
	// Windows is how many flows the table can hold, at 32 bytes each. They sit in
	// buckets, so give twice the number of flows that are active within a second.
	Windows int
}

// An Extractor is the loaded extract program. It reports nothing until it has
// a filter. Drain must be called from one goroutine; the rest is safe for
// concurrent use.
type Extractor struct {
	config extractConfig
	shared map[string]*ebpf.Map // what the programs for every filter use
	events *ring[extractHit]
	// links has the programs as loaded for the present filter, whose size is a
	// constant to the kernel's verifier. Its lock guards filter and parts too.
	links  attachments
	filter mappings
	parts  filterParts

	mu      sync.Mutex
	memory  mappings
	control *extractControl
}

var extractXDP = variant{program: extractProgExtract}

// LoadExtractor loads the program with a fresh key, attached to nothing.
func LoadExtractor(o ExtractOptions) (_ *Extractor, err error) {
	buckets := uint64(max(o.Windows/ways, 2))
	hot := min(buckets/2, maxHotBuckets)
	e := &Extractor{config: extractConfig{HotBuckets: hot, SpillBuckets: buckets - hot}}
	randomWords(e.config.FlowKey.Word[:])
	e.links.role = prover
	if e.links.family, err = e.load(1); err != nil {
		return nil, err
	}
	defer func() {
		if err != nil {
			_ = e.Close()
		}
	}()
	e.shared = map[string]*ebpf.Map{}
	for _, name := range []string{extractMapCpus, extractMapWindows, extractMapRunSizes, extractMapEvents, controlSection} {
		if e.shared[name], err = e.links.family.maps[name].Clone(); err != nil {
			return nil, err
		}
	}
	control := mapArray[extractControl](&e.memory, e.shared[controlSection])
	if e.memory.err != nil {
		return nil, e.memory.err
	}
	e.control = &control[0]
	if e.events, err = newRing[extractHit](e.shared[extractMapEvents]); err != nil {
		return nil, err
	}
	return e, nil
}

// load makes the programs for a filter of so many words, or with 0 for the parts that are in place.
func (e *Extractor) load(filterWords int) (*family, error) {
	spec, err := loadExtract()
	if err != nil {
		return nil, err
	}
	spec.Maps[extractMapWindows].MaxEntries = uint32(e.config.HotBuckets + e.config.SpillBuckets)
	spec.Maps[extractMapRunSizes].MaxEntries = ways * spec.Maps[extractMapWindows].MaxEntries
	spec.Maps[extractMapFilter].MaxEntries = uint32(max(filterWords, 1))
	if err := errors.Join(
		spec.Variables[extractVarConfig].Set(e.config),
		spec.Variables[extractVarFilterWords].Set(uint64(filterWords)),
	); err != nil {
		return nil, err
	}
	given := maps.Clone(e.shared)
	if filterWords == 0 {
		given[extractMapFilterParts] = e.links.family.maps[extractMapFilterParts]
	}
	f, err := newFamily("extract", spec, given)
	if err != nil {
		return nil, err
	}
	if _, err := f.program(extractXDP); err != nil {
		return nil, errors.Join(err, f.close())
	}
	return f, nil
}

// ReplaceFilter makes a filter of the given number of words, lets fill write it
// as a tables.Filter, and then swaps it in. Every packet sees the old filter or
// the whole new one, and no window is lost. The words stay live, and writable,
// until the next call or Close.
func (e *Extractor) ReplaceFilter(words int, fill func(filter []uint64)) error {
	next, err := e.load(max(words, 1))
	if err != nil {
		return err
	}
	var memory mappings
	filter := mapArray[uint64](&memory, next.maps[extractMapFilter])
	if memory.err != nil {
		return errors.Join(memory.err, next.close())
	}
	fill(filter)

	e.links.mu.Lock()
	defer e.links.mu.Unlock()
	previous := e.links.family
	if err := e.links.swap(next); err != nil {
		return errors.Join(fmt.Errorf("swap in the new filter: %w", err), memory.close(), next.close())
	}
	memory, e.filter = e.filter, memory
	return errors.Join(memory.close(), e.parts.close(), previous.close())
}

// Program is for running packets through the XDP program off the network. It is
// valid until the next ReplaceFilter or ReplaceFilterPart.
func (e *Extractor) Program() *ebpf.Program {
	e.links.mu.Lock()
	defer e.links.mu.Unlock()
	return e.links.family.programs[extractXDP]
}

// SetSampling makes the program follow only a share of flows, chosen by key.
func (e *Extractor) SetSampling(share float64, key [32]byte) {
	e.mu.Lock()
	defer e.mu.Unlock()
	for i := range e.control.SampleKey.Word {
		e.control.SampleKey.Word[i] = binary.LittleEndian.Uint64(key[8*i:])
	}
	e.control.SkipBelow = uint32((1 - max(0, min(share, 1))) * math.MaxUint32)
}

// Tick tells the program the time, by which it ages windows. Call it at least
// ten times a second.
func (e *Extractor) Tick(now time.Duration) {
	e.mu.Lock()
	defer e.mu.Unlock()
	// Every packet reads this line of memory, so do not dirty it without need.
	if tick := uint32(now / tickLength); tick != e.control.Tick {
		e.control.Tick = tick
	}
}

// A Hit is a window or a whole tag that passed the filter, and the packet that completed it.
type Hit struct {
	Secret              uint64
	Masked              uint32
	Time                time.Duration // CLOCK_MONOTONIC
	Source, Destination netip.Addr
	Length              uint16 // without whole tags
	Interface           int
	VLAN                [2]uint16 // outer and inner; zero where there is none
	SourceMAC           [6]byte
	Whole               bool // the tag came in an option
	Damaged             bool // the IPv4 header checksum is wrong
	Runs                protocol.RunSizes
	// These four are read as a Departure's are.
	Protocol uint8
	Port     uint16
	TTL      uint8
	Payload  protocol.Payload
}

// Drain passes on every hit so far.
func (e *Extractor) Drain(handle func(Hit)) error {
	return e.events.drain(func(h *extractHit) {
		handle(Hit{
			Secret: h.Secret, Masked: h.Masked, Time: time.Duration(h.Time),
			Source: addrOf(h.Ends.Source), Destination: addrOf(h.Ends.Destination), Length: h.Length,
			Interface: int(h.Ifindex), VLAN: h.Vlan, SourceMAC: h.Mac, Whole: h.Whole, Damaged: h.Damaged,
			Protocol: h.Content.Protocol, Port: h.Content.Port, TTL: h.Content.Ttl, Payload: h.Content.Payload,
			Runs: protocol.UnpackRunSizes(h.Runs),
		})
	})
}

// ExtractCounters are totals since loading.
type ExtractCounters struct {
	Packets    uint64 // packets of the flows that are followed
	Heads      uint64 // those whose ID went into a window
	Collisions uint64 // windows taken from a flow that was active in the last second
	Hits       uint64 // windows reported
	Repeats    uint64 // windows not reported, because they just were
	LostEvents uint64 // windows not reported, because the ring was full
}

// Counters sums over all CPUs.
func (e *Extractor) Counters() (c ExtractCounters, err error) {
	var cpus []extractCpu
	if err := e.shared[extractMapCpus].Lookup(uint32(0), &cpus); err != nil {
		return c, fmt.Errorf("read the extract counters: %w", err)
	}
	for i := range cpus {
		c.Packets += cpus[i].Heads + cpus[i].Joined
		c.Heads += cpus[i].Heads
		c.Collisions += cpus[i].Collisions
		c.Hits += cpus[i].Hits
		c.Repeats += cpus[i].Repeats
		c.LostEvents += cpus[i].LostEvents
	}
	return c, nil
}

// Close unloads the programs. After Persist they stay attached.
func (e *Extractor) Close() error {
	e.mu.Lock()
	defer e.mu.Unlock()
	err := errors.Join(e.links.close(), e.events.close(), e.memory.close(), e.filter.close(), e.parts.close())
	for _, m := range e.shared {
		err = errors.Join(err, m.Close())
	}
	return err
}
