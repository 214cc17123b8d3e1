//go:build linux

package bpf

import (
	"bytes"
	"encoding/binary"
	"errors"
	"net/netip"
	"slices"
	"testing"
	"time"

	"github.com/cilium/ebpf"
	"github.com/gaissmai/bart"
	"github.com/google/gopacket"
	"github.com/google/gopacket/layers"
	"pgregory.net/rapid"

	"github.com/routeproof/routeproof/internal/probe/frame"
	. "github.com/routeproof/routeproof/internal/testbed/testenv"
)

// stamps reports whether the program changes a frame.
func stamps(t *testing.T, s *Stamper, in []byte) bool {
	return slices.ContainsFunc([]int{1, 2, 3}, func(int) bool { return !bytes.Equal(run(t, s.Program(), in), in) })
}

func coverAll(t *testing.T, s *Stamper, plan Plan) {
	s.SetPlan(1, plan)
	Check(t, errors.Join(s.Assign(netip.PrefixFrom(destination, 24), 1), s.Assign(everything6, 1)))
}

func TestADeadDaemonsProgramStops(t *testing.T) {
	for _, plan := range []Plan{{}, {Whole: true, MTU: 1500}} {
		s := newStamper(t, StampOptions{ProbeTimeout: time.Hour})
		coverAll(t, s, plan)
		s.SetProbability(1, 1)
		s.Renew(10 * time.Hour)
		spent := func(at time.Duration) int {
			for s.Enqueue(1, tagNumber(0).Fragments(), 0) {
			}
			Check(t, s.SetClock(at))
			for range 5000 {
				run(t, s.Program(), packet(1))
			}
			return s.Room(1)
		}
		if spent(0) == 0 {
			t.Fatal("no secret was used within the lease")
		}
		if n := spent(9*time.Hour + time.Minute); n > 0 || !stamps(t, s, packet(1)) {
			t.Errorf("%+v: %d secrets went to probes that could outlast the lease", plan, n)
		}
		if n := spent(11 * time.Hour); n > 0 || stamps(t, s, packet(1)) || stamps(t, s, packet6(1)) {
			t.Errorf("%+v: after the lease, %d secrets were used, or packets still change", plan, n)
		}
		if s.Renew(20 * time.Hour); spent(12*time.Hour) == 0 {
			t.Error("a new lease did not wake it")
		}
	}
}

func TestSparedSourcesAndPausedRoutesAreLeftAlone(t *testing.T) {
	for _, plan := range []Plan{{}, {Whole: true, MTU: 1500}} {
		s := newStamper(t, StampOptions{})
		coverAll(t, s, plan)
		for _, c := range []struct {
			spared []netip.Prefix
			v4, v6 bool
		}{
			{prefixes("192.0.2.0/29", "2001:db8:8::/48"), false, true},
			{prefixes("192.0.2.8/29", "2001:db8:6::/47"), true, false},
			{prefixes("0.0.0.0/0"), false, true},
			{prefixes("::/0"), true, false},
			{nil, true, true},
		} {
			Check(t, s.Spare(c.spared))
			if v4, v6 := stamps(t, s, packet(1)), stamps(t, s, packet6(1)); v4 != c.v4 || v6 != c.v6 {
				t.Errorf("%+v, sparing %v: stamped IPv4 %v and IPv6 %v", plan, c.spared, v4, v6)
			}
		}
		plan.Paused = true
		s.SetPlan(1, plan)
		s.SetProbability(1, 1)
		before := s.RouteCounters(1)
		Must(s.Program().Run(&ebpf.RunOptions{Data: packet6(1), Repeat: 1000}))
		if after := s.RouteCounters(1); stamps(t, s, packet6(1)) || after.Fit == before.Fit || after.Drawn != before.Drawn {
			t.Errorf("%+v: %+v", plan, after)
		}
	}
}

// returning is a packet from the far end.
func returning(v6 bool, protocol layers.IPProtocol, rest ...gopacket.SerializableLayer) []byte {
	ethernet := &layers.Ethernet{SrcMAC: make([]byte, 6), DstMAC: make([]byte, 6), EthernetType: layers.EthernetTypeIPv4}
	var ip interface {
		gopacket.NetworkLayer
		gopacket.SerializableLayer
	} = &layers.IPv4{Version: 4, TTL: 64, Protocol: protocol, SrcIP: destination.AsSlice(), DstIP: source.AsSlice()}
	if v6 {
		ip, ethernet.EthernetType = &layers.IPv6{Version: 6, HopLimit: 64, NextHeader: protocol, SrcIP: destination6.AsSlice(), DstIP: source6.AsSlice()}, layers.EthernetTypeIPv6
	}
	if tcp, ok := rest[0].(*layers.TCP); ok {
		_ = tcp.SetNetworkLayerForChecksum(ip)
	}
	buffer := gopacket.NewSerializeBuffer()
	if err := gopacket.SerializeLayers(buffer, gopacket.SerializeOptions{FixLengths: true, ComputeChecksums: true}, append([]gopacket.SerializableLayer{ethernet, ip}, rest...)...); err != nil {
		panic(err)
	}
	return buffer.Bytes()
}

func TestMSSClamping(t *testing.T) {
	s := newStamper(t, StampOptions{})
	guard := Must(s.links.family.program(guardJob.variant(Interface{Ethernet: true}, TC)))
	nop, authenticated := layers.TCPOption{OptionType: 1}, layers.TCPOption{OptionType: 29, OptionData: make([]byte, 14)}
	for name, c := range map[string]struct {
		v6, noSYN, off bool
		before         []layers.TCPOption
		offered, want  uint16
	}{
		"IPv4":                {offered: 1460, want: 1444},
		"IPv6":                {v6: true, offered: 1440, want: 1424},
		"jumbo":               {offered: 8960, want: 1444},
		"clamped once before": {offered: 1444, want: 1428},
		"at an odd offset":    {before: []layers.TCPOption{nop}, offered: 1460, want: 1444},
		"tiny":                {offered: 536, want: 536},
		"TCP-AO":              {before: []layers.TCPOption{authenticated}, offered: 1460, want: 1460},
		"no SYN":              {noSYN: true, offered: 1460, want: 1460},
		"off":                 {off: true, offered: 1460, want: 1460},
	} {
		coverAll(t, s, Plan{Whole: true, MTU: 1500, ClampMSS: !c.off})
		segment := func(mss uint16) []byte {
			return returning(c.v6, layers.IPProtocolTCP, &layers.TCP{SYN: !c.noSYN, ACK: true, Options: append(slices.Clone(c.before),
				layers.TCPOption{OptionType: layers.TCPOptionKindMSS, OptionData: binary.BigEndian.AppendUint16(nil, mss)})})
		}
		if got, want := run(t, guard, segment(c.offered)), segment(c.want); !bytes.Equal(got, want) {
			t.Errorf("%s:\ngot  %x\nwant %x", name, got, want)
		}
	}
}

func TestOptionsStayWithinTheMTUThatThePathReports(t *testing.T) {
	s := newStamper(t, StampOptions{})
	guard := Must(s.links.family.program(guardJob.variant(Interface{Ethernet: true}, TC)))
	coverAll(t, s, Plan{Whole: true, MTU: 1500})
	for _, ends := range [][2]netip.Addr{{source, destination}, {source6, destination6}} {
		sized := func(n int) []byte {
			return frame.UDP(netip.AddrPortFrom(ends[0], 1), netip.AddrPortFrom(ends[1], 2), n)
		}
		wantMTU := func(mtu int) {
			t.Helper()
			if before := Must(s.Counters()).NoRoom; !stamps(t, s, sized(mtu-16)) || stamps(t, s, sized(mtu-15)) || Must(s.Counters()).NoRoom == before {
				t.Errorf("to %s, the limit is not %d", ends[1], mtu)
			}
		}
		withTag := func(f []byte) []byte {
			p, _ := frame.Parse(f)
			return p.WithTag(f, [12]byte{7})
		}
		quoted := withTag(sized(1484))
		report := func(kind []byte, mtu uint32) {
			in := returning(ends[0].Is6(), map[bool]layers.IPProtocol{false: layers.IPProtocolICMPv4, true: layers.IPProtocolICMPv6}[ends[0].Is6()],
				gopacket.Payload(slices.Concat(kind, []byte{0, 0}, binary.BigEndian.AppendUint32(nil, mtu), quoted[14:][:map[bool]int{false: 44, true: 200}[ends[0].Is6()]])))
			if out := run(t, guard, in); !bytes.Equal(in, out) {
				t.Errorf("changed %x", in)
			}
		}
		tooBig := map[bool][]byte{false: {3, 4}, true: {2, 0}}[ends[0].Is6()]
		report([]byte{3, 3}, 1300)
		wantMTU(1500)
		report(tooBig, 1400)
		report(tooBig, 1450)
		wantMTU(1400)
		for _, tiny := range []uint32{0, 68, 551} {
			report(tooBig, tiny)
			wantMTU(map[bool]int{false: 552, true: 1280}[ends[0].Is6()])
			s.ForgetMTU(1)
			wantMTU(1500)
		}
		quoted = sized(1500)
		report(tooBig, 1400)
		wantMTU(1500)
		if ends[0].Is6() {
			quoted = withTag(extended(sized(1400), 0, 8))
			report(tooBig, 1300)
			wantMTU(1300)
			s.ForgetMTU(1)
		}
	}
	for length, want := range map[int]bool{1264: true, 1265: false} {
		dfClear := edit(frame.UDP(netip.AddrPortFrom(source, 1), netip.AddrPortFrom(destination, 2), length), func(ip frame.IPv4) { ip[6] = 0 })
		if stamps(t, s, dfClear) != want {
			t.Errorf("%d bytes without DF: want tagged = %v", length, want)
		}
	}
}

func TestAssign6AgreesWithLongestMatch(t *testing.T) {
	s := newStamper(t, StampOptions{IPv6Nodes: 512})
	address := rapid.Custom(func(t *rapid.T) netip.Addr {
		a := [16]byte{0x20, 1}
		for range 2 {
			a[rapid.IntRange(1, 15).Draw(t, "at")] = rapid.SampledFrom([]byte{0, 1, 0x80, 0xff}).Draw(t, "byte")
		}
		return netip.AddrFrom16(a)
	})
	Property(t, func(t *rapid.T) {
		Check(t, s.Assign(everything6, 0))
		if c := &s.cover6; c.used != [2]int{len(c.free[0]), len(c.free[1])} {
			t.Fatalf("of %v nodes, only %d and %d came back", c.used, len(c.free[0]), len(c.free[1]))
		}
		var want bart.Table[RouteID]
		for bits := 0; bits <= 128; bits += rapid.IntRange(1, 20).Draw(t, "longer") {
			prefix, route := netip.PrefixFrom(address.Draw(t, "prefix"), bits).Masked(), RouteID(rapid.IntRange(0, 8).Draw(t, "route"))
			want.Insert(prefix, route)
			Check(t, s.Assign(prefix, route))
		}
		for _, addr := range rapid.SliceOfN(address, 6, 6).Draw(t, "addresses") {
			route, _ := want.Lookup(addr)
			stamped, counted := Must(s.Counters()).Stamped, s.RouteCounters(route).Packets
			Must(s.Program().Run(&ebpf.RunOptions{Data: frame.UDP(netip.AddrPortFrom(source6, 1), netip.AddrPortFrom(addr, 1), 60), Repeat: 600}))
			if (Must(s.Counters()).Stamped > stamped) != (route != 0) || (s.RouteCounters(route).Packets > counted) != (route != 0) {
				t.Fatalf("%s did not go to route %d", addr, route)
			}
		}
	})
	err := s.Assign(everything6, 0)
	for i := 0; i < 256 && err == nil; i++ {
		err = s.Assign(netip.PrefixFrom(netip.AddrFrom16([16]byte{0x30, byte(i)}), 128), 1)
	}
	if err == nil {
		t.Error("512 nodes held 256 far-apart hosts")
	}
}

func TestAKeptIPv6RouteDoesNotOutliveAChange(t *testing.T) {
	s := newStamper(t, StampOptions{})
	own, other := netip.PrefixFrom(destination6, 48), netip.MustParsePrefix("3000::/16")
	Check(t, s.Assign(own, 1))
	if !stamps(t, s, packet6(1)) {
		t.Fatal("not stamped")
	}
	// After so many changes the generation is the same again.
	Check(t, s.Assign(own, 0))
	for range 1<<16 - 1 {
		Check(t, s.Assign(other, 0))
	}
	for _, route := range []RouteID{0, 1, 0} {
		if stamps(t, s, packet6(1)) != (route != 0) {
			t.Errorf("it does not follow route %d", route)
		}
		Check(t, s.Assign(own, 1-route))
	}
}

func TestNeighbourDiscoveryIsNeverCovered(t *testing.T) {
	s := newStamper(t, StampOptions{})
	Check(t, errors.Join(s.Assign(everything6, 1), s.Assign(netip.MustParsePrefix("ff02::/64"), 1)))
	for to, want := range map[string]bool{"fd00::1": true, "fe80::1": false, "ff02::1": false} {
		if stamps(t, s, frame.UDP(netip.AddrPortFrom(source6, 1), netip.AddrPortFrom(netip.MustParseAddr(to), 1), 60)) != want {
			t.Errorf("to %s: want stamped = %v", to, want)
		}
	}
}

// Two flows with one hash would share a window at a prover, and lose all their probes.
func TestIPv6FlowsThatDifferInOneBitHashApart(t *testing.T) {
	Kernel(t)
	for seed := range uint64(12) {
		key := [4]uint64(secrets(4*seed + 4)[4*seed:])
		s := Must(loadStamper(StampOptions{Routes: 1, MTU: 1500}, key))
		coverAll(t, s, Plan{Whole: true, MTU: 1500})
		s.SetProbability(1, 1)
		bitOf := map[uint32]int{}
		for bit := -1; bit < 256; bit++ {
			f, sent := packet6(1), []Sent(nil)
			if bit >= 0 {
				f[22+bit/8] ^= 1 << (bit % 8)
			}
			for s.Enqueue(1, tagNumber(0).Fragments(), 0); len(sent) == 0; sent = drain(t, s.Drain) {
				run(t, s.Program(), f)
			}
			if other, taken := bitOf[uint32(sent[0].Flow)]; taken {
				t.Errorf("key %d: flipping bit %d and bit %d gives one hash", seed, other, bit)
			}
			bitOf[uint32(sent[0].Flow)] = bit
		}
		Check(t, s.Close())
	}
}
