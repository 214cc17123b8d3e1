package replay

import (
	"bytes"
	"encoding/binary"
	"net/netip"
	"slices"
	"testing"
	"time"

	"github.com/google/gopacket/layers"

	"github.com/routeproof/routeproof/internal/probe/frame"
	. "github.com/routeproof/routeproof/internal/testbed/testenv"
)

func TestACaptureOfBothSidesCountsEachPacketOnce(t *testing.T) {
	Kernel(t)
	for name, c := range map[string]struct {
		link    layers.LinkType
		forward func(p *packet)
	}{
		"routed":  {layers.LinkTypeRaw, func(p *packet) { p.data[8]--; frame.IPv4(p.data[:20]).FixChecksum() }},
		"bridged": {linkCooked2, func(p *packet) { p.data[7]++ }},
	} {
		// Counting the copies would make the slow flow fast enough for probes.
		for gap, coverage := range map[time.Duration]float64{time.Millisecond: 1, 300 * time.Millisecond: 0} {
			var both []packet
			for _, p := range flow(c.link, 200, gap) {
				leaving := p
				leaving.data, leaving.info.Timestamp = slices.Clone(p.data), p.info.Timestamp.Add(gap/10)
				c.forward(&leaving)
				both = append(both, p, leaving)
			}
			var out bytes.Buffer
			got := Must(Run(t.Context(), bytes.NewReader(asPcap(both)), &out, Options{}))
			if written := len(Must(readAll(out.Bytes()))); got.Packets != 200 || got.Duplicates != 200 || got.Stamped != 200 || got.Coverage != coverage || written != 200 {
				t.Errorf("%s, every %v: %+v, and %d written", name, gap, got, written)
			}
		}
	}
}

func TestSeenKeepsRecentPacketsAndNoOthers(t *testing.T) {
	for _, addresses := range [][2]string{{"192.0.2.1:1", "198.51.100.1:2"}, {"[2001:db8::1]:1", "[2001:db8:1::1]:2"}} {
		ip, _ := frame.Parse(frame.UDP(netip.MustParseAddrPort(addresses[0]), netip.MustParseAddrPort(addresses[1]), 100))
		s := newSeen()
		isCopy := func(number uint32, ttl byte, now time.Duration) bool {
			binary.BigEndian.PutUint32(ip.IP[ip.Transport+8:], number)
			ip.IP[map[bool]int{false: 8, true: 7}[ip.V6()]] = ttl
			return s.isCopy(ip, nil, 0, now)
		}
		// These fill each filter, and empty one for a second use.
		const packets, behind = 2*seenPackets + 1000, seenPackets - 1
		for i := range uint32(packets) {
			if isCopy(i, 64, 0) || i >= behind && i%64 == 0 && !isCopy(i-behind, 63, 0) {
				t.Fatalf("%s: wrong at packet %d", addresses[0], i)
			}
		}
		if isCopy(0, 63, 0) || !isCopy(packets-1, 63, seenFor) || isCopy(packets-1, 63, 2*seenFor) || isCopy(packets-1, 62, 4*seenFor) {
			t.Errorf("%s: a packet is forgotten too soon or too late", addresses[0])
		}
	}
}
