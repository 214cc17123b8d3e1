//go:build linux

package bpf

import (
	"bytes"
	"net/netip"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/cilium/ebpf"
	"github.com/gaissmai/bart"
	"pgregory.net/rapid"

	"github.com/routeproof/routeproof/internal/probe/frame"
	"github.com/routeproof/routeproof/internal/sys/clock"
	. "github.com/routeproof/routeproof/internal/testbed/testenv"
)

func TestStampFixtures(t *testing.T) {
	plain := packet(1)
	dfClear := edit(plain, func(ip frame.IPv4) { ip[6] = 0 })
	sized := func(n int) []byte {
		return frame.UDP(netip.AddrPortFrom(source, 1), netip.AddrPortFrom(destination, 2), n)
	}
	fixtures := []struct {
		name               string
		in                 []byte
		stamped, ifDFClear bool
	}{
		{"plain", plain, true, true},
		{"VLAN", tagged(plain, 0x81, 0, 0, 5), true, true},
		{"QinQ", tagged(plain, 0x88, 0xa8, 0, 7, 0x81, 0, 0, 5), true, true},
		{"options", edit(plain, func(ip frame.IPv4) { ip[0] = 0x4f }), true, true},
		{"padded", sized(28), true, true},
		{"jumbo in several buffers", sized(9000), true, true},
		{"DF clear", dfClear, false, true},
		{"three tags", tagged(plain, 0x81, 0, 0, 1, 0x81, 0, 0, 2, 0x81, 0, 0, 3), false, false},
		{"first fragment", edit(plain, func(ip frame.IPv4) { ip[6] = 0x20 }), false, false},
		{"last fragment", edit(plain, func(ip frame.IPv4) { ip[7] = 1 }), false, false},
		{"AH", edit(plain, func(ip frame.IPv4) { ip[9] = 51 }), false, false},
		{"not covered", edit(plain, func(ip frame.IPv4) { ip[18]++ }), false, false},
		{"shorter than it claims", plain[:len(plain)-1], false, false},
		{"jumbo, shorter than it claims", sized(9000)[:9000], false, false},
		{"IPv6", slices.Concat(plain[:12], []byte{0x86, 0xdd}, plain[14:]), false, false},
		{"MPLS, which is off", inMPLS(plain, 1), false, false},
		{"PPPoE", inPPPoE(plain), true, true},
		{"PPPoE over QinQ", tagged(inPPPoE(plain), 0x88, 0xa8, 0, 7, 0x81, 0, 0, 5), true, true},
	}
	for _, option := range []bool{false, true} {
		s := newStamper(t, StampOptions{StampDFClear: option})
		Check(t, s.Assign(netip.PrefixFrom(destination, 24), 1))
		for _, f := range fixtures {
			want := f.stamped || option && f.ifDFClear
			before := Must(s.Counters()).Stamped
			changed := 0
			const runs = 4 // one random ID may equal the old one
			for range runs {
				out := run(t, s.Program(), f.in)
				if bytes.Equal(out, f.in) {
					continue
				}
				changed++
				if ip := frame.FindIPv4(out); ip.HeaderSum() != 0xffff || !bytes.Equal(withID(out, 0), withID(f.in, 0)) {
					t.Errorf("%s: more than ID and checksum changed, or the checksum is wrong", f.name)
				}
			}
			if counted := Must(s.Counters()).Stamped - before; (changed > 0) != want || (counted == runs) != want || counted%runs != 0 {
				t.Errorf("%s, option %v: %d changed and %d counted of %d; want stamped = %v", f.name, option, changed, counted, runs, want)
			}
		}
	}
}

func TestPartialTaggingTakesWholeFlows(t *testing.T) {
	s := newStamper(t, StampOptions{SkipShare: 0.75})
	Check(t, s.Assign(everything, 1))
	tagged := 0
	for flow := range uint16(2000) {
		before := Must(s.Counters()).Stamped
		for range 3 {
			run(t, s.Program(), packet(flow))
		}
		switch Must(s.Counters()).Stamped - before {
		case 3:
			tagged++
		case 1, 2:
			t.Fatalf("flow %d is tagged in part", flow)
		}
	}
	if tagged < 420 || tagged > 580 {
		t.Errorf("%d of 2,000 flows tagged, want a quarter", tagged)
	}
}

// begin sends in until a probe starts on it.
func begin(t *testing.T, s *Stamper, in []byte) {
	t.Helper()
	Check(t, s.Assign(netip.PrefixFrom(destination, 24), 1))
	s.Enqueue(1, tagNumber(0).Fragments(), 77)
	s.SetProbability(1, 1)
	for range 10000 {
		if run(t, s.Program(), in); s.RouteCounters(1).Started == 1 {
			return
		}
	}
	t.Fatal("no probe started")
}

func TestProbeCountsOnlyWhenFinished(t *testing.T) {
	plain := packet(1)
	damaged := slices.Clone(plain)
	damaged[24] ^= 1
	for name, c := range map[string]struct {
		third []byte
		pause time.Duration
		sent  bool
	}{
		"in time":      {plain, 0, true},
		"late":         {plain, 2 * time.Hour, false},
		"low TTL":      {edit(plain, func(ip frame.IPv4) { ip[8] = 3 }), 0, false},
		"bad checksum": {damaged, 0, false},
		"merged":       {frame.UDP(netip.AddrPortFrom(source, 1), netip.AddrPortFrom(destination, 443), 1501), 0, false},
	} {
		t.Run(name, func(t *testing.T) {
			s := newStamper(t, StampOptions{})
			Check(t, s.SetClock(0))
			begin(t, s, plain)
			run(t, s.Program(), plain)
			Check(t, s.SetClock(c.pause))
			for _, f := range [][]byte{c.third, plain, packet(2), plain} {
				run(t, s.Program(), f)
			}
			if early := drain(t, s.Drain); len(early) > 0 {
				t.Fatalf("reported after five fragments: %+v", early)
			}
			run(t, s.Program(), plain)
			sent := drain(t, s.Drain)
			if (len(sent) == 1) != c.sent {
				t.Fatalf("reported %+v, want sent = %v", sent, c.sent)
			}
			if c.sent && (sent[0].Token != 77 || sent[0].Source != source || sent[0].Destination != destination || sent[0].Length != 100 || sent[0].Route != 1) {
				t.Errorf("reported %+v", sent[0])
			}
		})
	}
}

func TestStartProbability(t *testing.T) {
	s := newStamper(t, StampOptions{})
	Check(t, s.Assign(everything, 1))
	s.SetProbability(1, 0.01)
	Must(s.Program().Run(&ebpf.RunOptions{Data: packet(1), Repeat: 1_000_000}))
	// Both bounds are more than seven standard deviations away.
	if c := s.RouteCounters(1); c.Drawn < 9200 || c.Drawn > 10800 || c.Starved != c.Drawn || c.Packets < 970_000 || c.Packets > 1_030_000 {
		t.Errorf("a million packets at 1%% with no tickets gave %+v", c)
	}
}

func TestPaddingHasABudget(t *testing.T) {
	s := newStamper(t, StampOptions{})
	Check(t, s.Assign(everything, 1))
	Check(t, s.SetPadding(2*time.Microsecond))
	cpu, start := pin(t, 0), clock.Now()
	Must(s.Program().Run(&ebpf.RunOptions{Data: packet(1), Repeat: 200_000}))
	var cpus []stampCpu
	Check(t, s.maps[stampMapCpus].Lookup(uint32(0), &cpus))
	// Each padded packet costs 67 µs of budget, so padding them all would run 13 s ahead.
	if paid := time.Duration(cpus[cpu].PaddedUntil); paid < start || paid > clock.Now()+6*time.Millisecond {
		t.Errorf("padding is paid for until %v from now", paid-clock.Now())
	}
}

func TestCPUsShareAQueueAndUseEachTicketOnce(t *testing.T) {
	const tickets = 1 << 14
	s := newStamper(t, StampOptions{QueueDepth: tickets})
	Check(t, s.Assign(everything, 1))
	s.SetProbability(1, 1)
	for i := range uint64(tickets) {
		s.Enqueue(1, tagNumber(i).Fragments(), i)
	}
	var wg sync.WaitGroup
	for i := range 2 {
		wg.Go(func() {
			pin(t, i)
			// First on a flow each, then racing on one.
			for _, port := range []uint16{uint16(i), 9} {
				Must(s.Program().Run(&ebpf.RunOptions{Data: packet(port), Repeat: 100_000}))
			}
		})
	}
	wg.Wait()
	seen := map[uint64]bool{}
	for _, sent := range drain(t, s.Drain) {
		if seen[sent.Token] {
			t.Fatalf("ticket %d was used twice", sent.Token)
		}
		seen[sent.Token] = true
	}
	if c := s.RouteCounters(1); len(seen) < tickets/2 || uint64(len(seen)) != c.Finished || c.Started != uint64(s.Room(1)) {
		t.Errorf("%d probes, %+v", len(seen), c)
	}
}

func TestAssignAgreesWithLongestMatch(t *testing.T) {
	s := newStamper(t, StampOptions{})
	address := rapid.Custom(func(t *rapid.T) netip.Addr {
		return addrFrom(10<<24 | rapid.Uint32Range(0, 1023).Draw(t, "host"))
	})
	Property(t, func(t *rapid.T) {
		Check(t, s.Assign(netip.MustParsePrefix("10.0.0.0/16"), 0))
		var want bart.Table[RouteID]
		for bits := 21; bits <= 32; bits += rapid.IntRange(0, 2).Draw(t, "longer") {
			prefix, route := netip.PrefixFrom(address.Draw(t, "prefix"), bits).Masked(), RouteID(rapid.IntRange(0, 8).Draw(t, "route"))
			want.Insert(prefix, route)
			Check(t, s.Assign(prefix, route))
		}
		for _, addr := range rapid.SliceOfN(address, 20, 20).Draw(t, "addresses") {
			route, _ := want.Lookup(addr)
			stamped, counted := Must(s.Counters()).Stamped, s.RouteCounters(route).Packets
			Must(s.Program().Run(&ebpf.RunOptions{Data: frame.UDP(netip.AddrPortFrom(source, 1), netip.AddrPortFrom(addr, 1), 50), Repeat: 600}))
			if (Must(s.Counters()).Stamped > stamped) != (route != 0) || (s.RouteCounters(route).Packets > counted) != (route != 0) {
				t.Fatalf("%s did not go to route %d", addr, route)
			}
		}
	})
}

func TestAssignRefusesTooManySplitBlocks(t *testing.T) {
	s := newStamper(t, StampOptions{})
	host := func(block uint32) netip.Prefix { return netip.PrefixFrom(addrFrom(block<<8), 32) }
	for block := range uint32(4096) {
		Check(t, s.Assign(host(block), 1))
	}
	if s.Assign(host(5000), 1) == nil {
		t.Fatal("a 4,097th split block was taken")
	}
	Check(t, s.Assign(host(0), 0))
	Check(t, s.Assign(host(5000), 1))
}
