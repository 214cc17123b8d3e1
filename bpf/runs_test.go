//go:build linux

package bpf

import (
	"encoding/binary"
	"math"
	"net/netip"
	"slices"
	"testing"
	"time"

	"github.com/cilium/ebpf"

	"github.com/routeproof/routeproof/internal/probe/frame"
	"github.com/routeproof/routeproof/internal/probe/protocol"
	. "github.com/routeproof/routeproof/internal/testbed/testenv"
)

// bulkSize is the payload of bulk.
const bulkSize = 1024

func datagram(port uint16, payload int) []byte {
	return frame.UDP(netip.AddrPortFrom(source, port), netip.AddrPortFrom(destination, 443), 28+payload)
}

func bulk(port uint16) []byte { return datagram(port, bulkSize) }

func fragmentOf(f []byte) uint16 {
	p, _ := frame.Parse(f)
	return p.Fragment()
}

// runAtTC is run for a forwarded packet, which is merged from segments of a size, unless that is zero.
func runAtTC(t *testing.T, program *ebpf.Program, in []byte, segment uint32) []byte {
	const ingress, gsoSize = 9, 44 // words of struct __sk_buff
	options := ebpf.RunOptions{Data: in, DataOut: make([]byte, len(in)+256), Context: [48]uint32{ingress: 1, gsoSize: segment}}
	Must(program.Run(&options))
	return options.DataOut
}

// runLengths stamps so many packets in turn, and returns the lengths of the runs that they make.
func runLengths(t *testing.T, s *Stamper, n int, packets ...[]byte) (lengths []int) {
	before := Must(s.Counters()).Heads
	last, step := uint16(0), uint16(flag(frame.FindIPv4(packets[0]) != nil))
	for i := range n {
		id := fragmentOf(run(t, s.Program(), packets[i%len(packets)]))
		if i == 0 || id != last+step {
			lengths = append(lengths, 0)
		}
		lengths[len(lengths)-1]++
		last = id
	}
	// Once in 65,536 times, a head follows on by chance.
	if heads := int(Must(s.Counters()).Heads - before); heads < len(lengths)-1 || heads > len(lengths)+3 {
		t.Errorf("%d heads were counted, and %d seen", heads, len(lengths))
	}
	return lengths
}

// usual is the length that all but a few runs keep to, as chance joins some.
func usual(lengths []int) int { return slices.Sorted(slices.Values(lengths))[max(0, len(lengths)-4)] }

func TestWhereRunsEnd(t *testing.T) {
	p := newPair(t)
	segment := func(flags byte) []byte {
		return edit(bulk(7), func(ip frame.IPv4) { ip[9], ip[32], ip[33] = 6, 5<<4, flags })
	}
	const ack, push = 0x10, 0x08
	for name, c := range map[string]struct {
		plan    Plan
		packets [][]byte
		longest int
	}{
		"on a route without runs": {Plan{}, [][]byte{bulk(1)}, 1},
		"at 48 packets":           {Plan{Runs: true}, [][]byte{bulk(2)}, 48},
		"with equal flow labels":  {Plan{Runs: true}, [][]byte{frame.UDP(netip.AddrPortFrom(source6, 3), netip.AddrPortFrom(destination6, 443), 1000)}, 48},
		"at 64 KB":                {Plan{Runs: true}, [][]byte{datagram(4, 1448)}, 45},
		"after a shorter packet":  {Plan{Runs: true}, [][]byte{bulk(5), bulk(5), datagram(5, 10)}, 3},
		"after a small head":      {Plan{Runs: true}, [][]byte{datagram(6, 127)}, 1},
		"after a push":            {Plan{Runs: true}, [][]byte{segment(ack), segment(ack), segment(ack), segment(ack | push)}, 4},
	} {
		p.SetPlan(fragmentRoute, c.plan)
		if got := usual(runLengths(t, p.Stamper, 6000, c.packets...)); got != c.longest {
			t.Errorf("%s: runs have up to %d packets, want %d", name, got, c.longest)
		}
	}
}

func TestAFlowBeginsWithSinglePacketsAfterAPause(t *testing.T) {
	p := newPair(t)
	p.SetPlan(fragmentRoute, Plan{Runs: true})
	runLengths(t, p.Stamper, 3000, bulk(1))
	time.Sleep(pause + 2*jiffy())
	if lengths := runLengths(t, p.Stamper, 64, bulk(1)); len(lengths) < 62 {
		t.Errorf("the first packets made the runs %v", lengths)
	}
}

func TestAFlowLabelChangesOnlyAfterTCPHasPushed(t *testing.T) {
	p := newPair(t)
	p.SetPlan(fragmentRoute, Plan{Runs: true})
	in := frame.UDP(netip.AddrPortFrom(source6, 1), netip.AddrPortFrom(destination6, 443), 1000)
	in[14+6], in[54+12], in[54+13] = 6, 5<<4, 0x10
	pushed := slices.Concat(in[:54+13], []byte{0x18}, in[54+14:])
	if lengths := runLengths(t, p.Stamper, 60, in, in, in, pushed); len(lengths) > 20 || usual(lengths) != 4 {
		t.Errorf("the first bursts of four made the runs %v", lengths)
	}
}

// Every packet has the same chance, so a flow in runs draws as many probes as one of single packets.
func TestRunsAreNoHidingPlace(t *testing.T) {
	p := newPair(t)
	p.SetPlan(fragmentRoute, Plan{Runs: true})
	p.SetProbability(fragmentRoute, 0.01)
	tc := Must(p.links.family.program(variant{program: stampProgStampTc}))
	const packets = 40_000
	for name, in := range map[string][]byte{"small packets": packet(1), "runs": bulk(2), "merged": datagram(3, 20*128)} {
		before, stamped := p.RouteCounters(fragmentRoute), Must(p.Counters()).Stamped
		for i := range packets {
			if name != "merged" {
				run(t, p.Program(), in)
			} else if i%20 == 0 {
				runAtTC(t, tc, in, 128)
			}
		}
		c := p.RouteCounters(fragmentRoute)
		fit, drawn := float64(c.Fit-before.Fit), float64(c.Drawn-before.Drawn)
		if stamped = Must(p.Counters()).Stamped - stamped; stamped != packets || math.Abs(fit/packets-1) > 0.15 || math.Abs(drawn/packets/0.01-1) > 0.3 {
			t.Errorf("%s: of %d packets, %d were stamped, %.0f were fit and %.0f drawn", name, packets, stamped, fit, drawn)
		}
	}
}

func TestProbesStandForTheDrawsThatLongRunsCostThem(t *testing.T) {
	p := newPair(t)
	p.SetPlan(fragmentRoute, Plan{Runs: true})
	tc, in := Must(p.links.family.program(variant{program: stampProgStampTc})), datagram(1, 24*128)
	const merges, draws = 3000, 3000 * 24 * MaxProbability
	for range merges {
		if p.Queued(fragmentRoute) == 0 {
			p.Enqueue(fragmentRoute, tagNumber(p.next).Fragments(), 0)
			p.next++
		}
		runAtTC(t, tc, in, 128)
	}
	c, extra := p.RouteCounters(fragmentRoute), uint64(0)
	for _, sent := range drain(t, p.Drain) {
		extra += uint64(sent.Extra)
	}
	if c.Started > merges/8 || extra != c.ExtraFinished || math.Abs(float64(c.Finished+extra)/draws-1) > 0.2 || math.Abs(float64(c.Started+c.Extra)/draws-1) > 0.2 {
		t.Errorf("%.0f draws were due, and the probes had %d extra: %+v", draws, extra, c)
	}
}

func TestBothEndsMeasureTheSameRun(t *testing.T) {
	pin(t, 0)
	p := newPair(t)
	p.SetPlan(fragmentRoute, Plan{Runs: true})
	p.SetProbability(fragmentRoute, 0.003)
	egress, in := Must(p.EgressProgram()), toward(upstream, bulk(1))
	runLengths(t, p.Stamper, 2000, in)
	const probes = 60
	for n := range uint64(probes) {
		p.Enqueue(fragmentRoute, tagNumber(n).Fragments(), n)
	}
	for last, count := uint16(0), 0; p.RouteCounters(fragmentRoute).Finished < probes; count++ {
		out := run(t, p.Program(), in)
		// Our own firewall drops a third of the packets inside runs.
		if fragmentOf(out) != last+1 || count%3 > 0 {
			run(t, p.prover.Program(), runAtTC(t, egress, out, 0))
		}
		last = fragmentOf(out)
	}
	seen, agreed := map[uint64]protocol.RunSizes{}, 0
	for _, h := range drain(t, p.prover.Drain) {
		seen[h.Secret] = h.Runs
	}
	for _, d := range drain(t, p.DrainDepartures) {
		runs, found := seen[tagNumber(d.Token).Secret]
		if which := flag(d.Runs[0] == 0); found && d.Runs[1-which] == 0 && d.Runs[which] > bulkSize && d.Runs[which] == runs[which] {
			agreed++
		}
	}
	// A few runs are cut short by the kernel's tick, and a few IDs lie close together.
	if agreed < probes-8 {
		t.Errorf("both ends had the same size for %d of %d probes", agreed, probes)
	}
}

func TestAMergedPacketIsOneRun(t *testing.T) {
	pin(t, 0)
	p := newPair(t)
	tc, egress := Must(p.links.family.program(variant{program: stampProgStampTc})), Must(p.EgressProgram())
	in := withID(toward(upstream, datagram(1, 3000)), 7)
	for name, c := range map[string]struct {
		plan    Plan
		segment uint32
	}{"without runs": {Plan{}, 200}, "of small segments": {Plan{Runs: true}, 127}} {
		p.SetPlan(fragmentRoute, c.plan)
		if out := runAtTC(t, tc, in, c.segment); !slices.Equal(out, in) {
			t.Errorf("%s: it was changed", name)
		}
	}
	p.SetPlan(fragmentRoute, Plan{Runs: true})
	p.Enqueue(fragmentRoute, tagNumber(0).Fragments(), 0)
	for len(drain(t, p.Drain)) == 0 {
		runAtTC(t, egress, runAtTC(t, tc, in, 200), 200)
	}
	if d := drain(t, p.DrainDepartures); len(d) != 1 || d[0].Runs != (protocol.RunSizes{0, 3000}) || d[0].Segments != 15 || d[0].Length != 228 {
		t.Errorf("it left as %+v", d)
	}
}

func TestAProverFollowsRunsThroughLossAndDisorder(t *testing.T) {
	const length, size = 10, 10 * bulkSize
	// The packets are those of one run before a probe, and of its six.
	type packets = [][]byte
	move := func(from, to int) func(packets) packets {
		return func(ps packets) packets {
			p := ps[from]
			return slices.Insert(slices.Delete(ps, from, from+1), to, p)
		}
	}
	tails := func(change func([]byte) []byte) func(packets) packets {
		return func(ps packets) packets {
			for i := range ps {
				if i%length > 0 {
					ps[i] = change(ps[i])
				}
			}
			return slices.DeleteFunc(ps, func(p []byte) bool { return p == nil })
		}
	}
	whole, heads := protocol.RunSizes{size, size}, protocol.RunSizes{bulkSize, bulkSize}
	e, n := newExtractor(t, 1024, secrets(64)...), uint64(0)
	for name, c := range map[string]struct {
		path func(packets) packets
		want protocol.RunSizes // zero if the probe is lost
	}{
		"in order":                   {func(ps packets) packets { return ps }, whole},
		"four lost":                  {func(ps packets) packets { return slices.Delete(ps, 11, 15) }, protocol.RunSizes{size, size - 4*bulkSize}},
		"reordered in a run":         {move(12, 18), whole},
		"a head overtaken":           {move(10, 13), whole},
		"the last head overtaken":    {move(60, 61), whole},
		"one behind the next head":   {move(19, 20), whole},
		"one late in the next run":   {move(3, 17), whole},
		"one three runs late":        {move(4, 34), protocol.RunSizes{size - bulkSize, size}},
		"one late in the fifth run":  {move(14, 54), protocol.RunSizes{size, size - bulkSize}},
		"a head lost":                {func(ps packets) packets { return slices.Delete(ps, 30, 31) }, protocol.RunSizes{}},
		"only heads":                 {tails(func([]byte) []byte { return nil }), heads},
		"the rest shortened":         {tails(func(p []byte) []byte { return withID(datagram(binary.BigEndian.Uint16(p[34:]), 16), fragmentOf(p)) }), protocol.RunSizes{bulkSize + 9*16, bulkSize + 9*16}},
		"the rest damaged":           {tails(func(p []byte) []byte { p[24]++; return p }), heads},
		"the rest about to expire":   {tails(func(p []byte) []byte { return edit(p, func(ip frame.IPv4) { ip[8] = 1 }) }), heads},
		"the rest with a higher TTL": {tails(func(p []byte) []byte { return edit(p, func(ip frame.IPv4) { ip[8]++ }) }), whole},
		"the rest from a neighbour":  {tails(func(p []byte) []byte { p[11]++; return p }), heads},
		"the rest with a fixed ID":   {tails(func(p []byte) []byte { return withID(p, fragmentOf(p)-uint16(p[100])) }), whole},
		"the rest far from the head": {tails(func(p []byte) []byte { return withID(p, fragmentOf(p)+46) }), whole},
	} {
		// On one flow in 128, a prover cannot tell a packet's neighbour from its head's.
		var got []protocol.RunSizes
		for len(got) < 3 {
			if n++; tagNumber(n).Mistakable() {
				continue
			}
			ids := tagNumber(n).Fragments()
			var ps packets
			for _, head := range append([]uint16{ids[0] ^ ids[1] ^ 0x5555}, ids[:]...) {
				for i := range uint16(length) {
					ps = append(ps, withID(bulk(uint16(n)), head+i))
					ps[len(ps)-1][100] = byte(i)
				}
			}
			for _, p := range c.path(ps) {
				run(t, e.Program(), p)
			}
			got = append(got, protocol.RunSizes{})
			for _, h := range drain(t, e.Drain) {
				if (protocol.Tag{Secret: h.Secret, Masked: h.Masked}) == tagNumber(n) {
					got[len(got)-1] = h.Runs
				}
			}
			if got[len(got)-1] == c.want {
				break
			}
		}
		if !slices.Contains(got, c.want) {
			t.Errorf("%s: the prover saw %v, want %v", name, got, c.want)
		}
	}
}

func TestAProbeNeverBeginsJustPastTheLastHead(t *testing.T) {
	p, in := newPair(t), bulk(1)
	for past, finishes := range map[uint16]uint64{0: 0, 47: 0, 0x10000 - 4: 0, 1000: 1} {
		before := p.RouteCounters(fragmentRoute)
		for p.RouteCounters(fragmentRoute).Started == before.Started {
			p.Flush(fragmentRoute)
			last := fragmentOf(run(t, p.Program(), in))
			p.Enqueue(fragmentRoute, [...]uint16{last + past, 1000, 2000, 3000, 4000, 5000}, 0)
			run(t, p.Program(), in)
		}
		runLengths(t, p.Stamper, protocol.Fragments, in)
		if got := p.RouteCounters(fragmentRoute).Finished - before.Finished; got != finishes {
			t.Errorf("%d probes finished that began %d past the last head", got, past)
		}
	}
}

// A verifier without runs loses a probe if any of six heads is taken for part of the run before it.
func TestRunsCostOtherVerifiersLittle(t *testing.T) {
	e := newExtractor(t, 1<<16)
	var memory mappings
	defer memory.close()
	windows, mistaken := mapArray[extractBucket](&memory, e.shared[extractMapWindows]), 0
	const head = 30000
	for step := range uint16(400) {
		clear(windows)
		send(t, e, bulk(1), head, head-200+step)
		kept := slices.ContainsFunc(windows, func(b extractBucket) bool { return uint16(b.Way[0].Secret) == head })
		if tag := (protocol.Tag{Secret: (head<<16|uint64(head-200+step))<<32 | 0x1000_2000, Masked: 0x3000_4000}); !kept && !tag.Mistakable() {
			t.Errorf("an ID %d past a head is mistaken, and the verifier does not know", int(step)-200)
		}
		mistaken += int(flag(!kept))
	}
	if cost := protocol.Fragments * float64(mistaken) / (1 << 16); cost > 0.005 || mistaken == 0 {
		t.Errorf("%d IDs are mistaken, which costs %.4f of the probes", mistaken, cost)
	}
}
