package dataplane

import (
	"encoding/binary"
	"math"
	"math/bits"
	"net/netip"
	"slices"
	"testing"
	"time"

	"gonum.org/v1/gonum/stat/distuv"

	. "github.com/routeproof/routeproof/e2e/internal/harness"
	"github.com/routeproof/routeproof/internal/probe/frame"
	"github.com/routeproof/routeproof/internal/probe/protocol"
	"github.com/routeproof/routeproof/internal/testbed/distinguish"
	"github.com/routeproof/routeproof/internal/testbed/lab"
	. "github.com/routeproof/routeproof/internal/testbed/testenv"
)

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
		if math.Abs(float64(len(distinguish.Recurrence(stream))-1)-1000) > 20 {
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
	l := StartLab(t, 1, lab.Settings{Traffic: true, ProbeRate: 200})
	var ids []uint16
	var replies int
	ttls, ports, replyIDs := map[byte]bool{}, map[[4]byte]bool{}, map[uint16]bool{}
	Check(t, l.Capture(t.Context(), "e", "v", func(ip frame.IPv4, _ time.Duration) bool {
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
	}))
	if got := flaw(ids, lab.Address("v", "e")); got != "" {
		t.Errorf("the IDs at e are %s", got)
	}
	if replies < 200 || len(ttls) < 100 || len(ports) < replies*9/10 || len(replyIDs) < replies*9/10 {
		t.Errorf("%d replies had %d TTLs, %d ports and %d IDs", replies, len(ttls), len(ports), len(replyIDs))
	}
}

func TestProbesAndProversCannotBeToldApart(t *testing.T) {
	l := AloneInLab(t, lab.Settings{Traffic: true})
	seen := Must(l.Observe(t.Context(), 25*time.Second))
	packets, replies := seen.Routes[0].Runs, seen.Replies
	for _, game := range []distinguish.Game{distinguish.Probes(packets), distinguish.Replies(replies)} {
		if game.Broken() || min(game.Samples[0], game.Samples[1]) < 500 {
			t.Error(game.Text("of one kind", "of the other"))
		}
	}

	// The same capture with filler from a linear generator, and with a fixed first TTL.
	weakPackets, state := slices.Clone(packets), uint32(1)
	for i := range weakPackets {
		state ^= state << 13
		state ^= state >> 17
		if state ^= state << 5; !weakPackets[i].Probe {
			weakPackets[i].ID = uint16(state)
		}
	}
	for i := range replies {
		replies[i].Packet[8] = map[bool]byte{false: 63, true: 62}[replies[i].Second]
	}
	for want, game := range map[string]distinguish.Game{"ID against a linear prediction": distinguish.Probes(weakPackets), "TTL": distinguish.Replies(replies)} {
		if best := game.Results[0]; best.Feature != want || best.Low < 0.7 {
			t.Errorf("the weakness in %q went unseen:\n%s", want, game.Text("of one kind", "of the other"))
		}
	}
}

func TestRunsGiveNoProbeAway(t *testing.T) {
	l := AloneInLab(t, lab.Settings{Traffic: true, Bulk: true, EveryCarrier: true, ProbeRate: 4})
	l.AwaitRuns(lab.Sink.Addr(), lab.Sink6.Addr())
	for i, route := range Must(l.Observe(t.Context(), 18*time.Second)).Routes {
		if game := distinguish.Probes(route.Runs); game.Broken() || min(game.Samples[0], game.Samples[1]) < 60 {
			t.Errorf("on route %d: %s", i, game.Text("probes", "filler"))
		}
	}
}
