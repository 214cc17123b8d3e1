package main

import (
	"encoding/binary"
	"math"
	"math/bits"
	"net/netip"
	"testing"

	"github.com/google/gopacket/pcapgo"
	"gonum.org/v1/gonum/stat/distuv"

	"github.com/routeproof/routeproof/internal/frame"
	"github.com/routeproof/routeproof/internal/lab"
	"github.com/routeproof/routeproof/internal/protocol"
	. "github.com/routeproof/routeproof/internal/testenv"
)

// capture passes on the IPv4 packets on a link until keep returns false.
func (l *testLab) capture(node, toward string, keep func(frame.IPv4) bool) {
	var handle *pcapgo.EthernetHandle
	Check(l.t, l.Do(node, func() (err error) {
		handle, err = pcapgo.NewEthernetHandle(lab.Interface(toward))
		return err
	}))
	defer handle.Close()
	Check(l.t, handle.SetCaptureLength(2000))
	for {
		data, _, err := handle.ReadPacketData()
		if ip := frame.FindIPv4(data); err == nil && ip != nil && !keep(ip) {
			return
		}
	}
}

// linearComplexity is the Berlekamp-Massey algorithm.
func linearComplexity(s []byte) (length int) {
	c, b, m := make([]byte, len(s)+1), make([]byte, len(s)+1), -1
	c[0], b[0] = 1, 1
	for n := range s {
		d := s[n]
		for i := 1; i <= length; i++ {
			d ^= c[i] & s[n-i]
		}
		if d == 0 {
			continue
		}
		previous := append([]byte(nil), c...)
		for i := 0; i+n-m < len(c); i++ {
			c[i+n-m] ^= b[i]
		}
		if 2*length <= n {
			length, m, b = n+1-length, n, previous
		}
	}
	return length
}

// flaw names the first way in which IDs are not random. Each check fails by
// chance less than once in a hundred million runs.
func flaw(ids []uint16, address netip.Addr) string {
	for _, shift := range []int{0, 8} {
		var counts [256]float64
		for _, id := range ids {
			counts[byte(id>>shift)]++
		}
		mean, chi2 := float64(len(ids))/256, 0.0
		for _, c := range counts {
			chi2 += (c - mean) * (c - mean) / mean
		}
		if p := (distuv.ChiSquared{K: 255}).Survival(chi2); p < 1e-9 || p > 1-1e-9 {
			return "not uniform"
		}
	}
	for bit := range 16 {
		stream := make([]byte, 2000)
		for i := range stream {
			stream[i] = byte(ids[i] >> bit & 1)
		}
		if math.Abs(float64(linearComplexity(stream))-1000) > 20 {
			return "linear"
		}
	}
	// A constant mask would leave the address's halves as two frequent values too.
	a := address.As4()
	counts := map[uint16]int{}
	for _, id := range ids {
		if counts[id]++; counts[id] > 13 || counts[binary.BigEndian.Uint16(a[:])]+counts[binary.BigEndian.Uint16(a[2:])] > 11 {
			return "a constant"
		}
	}
	return ""
}

const idCount = 20_000

func TestFlawFindsWeakIDs(t *testing.T) {
	address := netip.MustParseAddr("198.18.1.1")
	state := uint32(1)
	xorshift := func(int) uint16 {
		state ^= state << 13
		state ^= state >> 17
		state ^= state << 5
		return uint16(state)
	}
	good := func(i int) uint16 {
		x := uint64(i+1) * 0x9e3779b97f4a7c15
		x = (x ^ x>>30) * 0xbf58476d1ce4e5b9
		return uint16(bits.RotateLeft64((x^x>>27)*0x94d049bb133111eb, 20))
	}
	for want, next := range map[string]func(int) uint16{
		"":            good,
		"not uniform": func(i int) uint16 { return uint16(i) },
		"linear":      xorshift,
		"a constant":  func(i int) uint16 { return map[bool]uint16{true: 0x0101, false: good(i)}[i%1000 == 0] },
	} {
		ids := make([]uint16, idCount)
		for i := range ids {
			ids[i] = next(i)
		}
		if got := flaw(ids, address); got != want {
			t.Errorf("got %q, want %q", got, want)
		}
	}
}

func TestWhatTheTransitSees(t *testing.T) {
	// At this rate, a quarter of all packets carry part of a probe.
	l := startLab(t, 1, lab.Settings{Traffic: true, ProbeRate: 200})
	var ids []uint16
	var replies int
	ttls, ports, replyIDs := map[byte]bool{}, map[[4]byte]bool{}, map[uint16]bool{}
	l.capture("e", "v", func(ip frame.IPv4) bool {
		flow := ip.Flow()
		switch {
		case lab.Prefix.Contains(netip.AddrFrom4(flow.Destination)):
			ids = append(ids, ip.ID())
		case flow.Protocol == 17 && netip.AddrFrom4(flow.Destination) == lab.Address("v", "e"):
			replies++
			ttls[ip[8]], ports[flow.Ports], replyIDs[ip.ID()] = true, true, true
			if len(ip) != 28+protocol.ReplySize || netip.AddrFrom4(flow.Source).String() != lab.ReplySource || binary.BigEndian.Uint16(flow.Ports[2:]) != protocol.ReplyPort {
				t.Fatalf("a reply stands out: %x", []byte(ip))
			}
		}
		return len(ids) < idCount
	})
	if got := flaw(ids, lab.Address("v", "e")); got != "" {
		t.Errorf("the IDs at e are %s", got)
	}
	if replies < 200 || len(ttls) < 100 || len(ports) < replies*9/10 || len(replyIDs) < replies*9/10 {
		t.Errorf("%d replies had %d TTLs, %d ports and %d IDs", replies, len(ttls), len(ports), len(replyIDs))
	}
}
