//go:build linux

package bpf

import (
	"math/rand/v2"
	"testing"
	"time"

	"github.com/routeproof/routeproof/internal/probe/protocol"
	. "github.com/routeproof/routeproof/internal/testbed/testenv"
)

func send(t *testing.T, e *Extractor, in []byte, ids ...uint16) {
	t.Helper()
	for _, id := range ids {
		run(t, e.Program(), withID(in, id))
	}
}

// recognized counts the hits that are one of the first n numbered tags.
func recognized(t *testing.T, e *Extractor, n uint64) (count int) {
	tags := map[protocol.Tag]bool{}
	for i := range n {
		tags[tagNumber(i)] = true
	}
	for _, h := range drain(t, e.Drain) {
		if tags[protocol.Tag{Secret: h.Secret, Masked: h.Masked}] {
			count++
		}
	}
	return count
}

func secrets(n uint64) (all []uint64) {
	for i := range n {
		all = append(all, tagNumber(i).Secret)
	}
	return all
}

func TestHitDescribesItsPacket(t *testing.T) {
	tag := tagNumber(0)
	ids := tag.Fragments()
	e := newExtractor(t, 1024, tag.Secret)
	send(t, e, tagged(packet(1), 0x88, 0xa8, 0xe0, 7, 0x81, 0, 0x0f, 0xfe), ids[:]...)
	hits := drain(t, e.Drain)
	if len(hits) != 1 {
		t.Fatalf("hits: %+v", hits)
	}
	want := Hit{
		Secret: tag.Secret, Masked: tag.Masked, Time: hits[0].Time, Source: source, Destination: destination,
		Length: 100, Interface: 1, VLAN: [2]uint16{7, 4094}, SourceMAC: [6]byte{2, 0, 0, 0, 0, 1}, Protocol: 17, Port: 443, TTL: 64,
	}
	if hits[0] != want || want.Time == 0 {
		t.Errorf("got  %+v\nwant %+v", hits[0], want)
	}
}

func TestFlowsMayBeReorderedAgainstEachOther(t *testing.T) {
	const flows = 500
	e := newExtractor(t, 1<<12, secrets(flows)...) // small, so that some flows spill
	var order []uint16
	for range protocol.Fragments {
		for flow := range uint16(flows) {
			order = append(order, flow)
		}
	}
	rand.New(rand.NewPCG(1, 1)).Shuffle(len(order), func(i, j int) { order[i], order[j] = order[j], order[i] })
	var next [flows]int
	for _, flow := range order {
		send(t, e, packet(flow), tagNumber(uint64(flow)).Fragments()[next[flow]])
		next[flow]++
	}
	if n := recognized(t, e, flows); n != flows {
		t.Errorf("recognized %d of %d", n, flows)
	}
}

func TestUntaggedTrafficCannotFloodTheRing(t *testing.T) {
	e := newExtractor(t, 1024)
	pin(t, 0)
	// Every window is a false positive.
	Check(t, e.ReplaceFilter(1, func(f []uint64) { f[0] = ^uint64(0) }))
	patterns := map[string]func(i uint16) uint16{
		"zero":            func(uint16) uint16 { return 0 },
		"constant":        func(uint16) uint16 { return 0x1234 },
		"counting":        func(i uint16) uint16 { return 65000 + i },
		"counting by 256": func(i uint16) uint16 { return i << 8 },
		"alternating":     func(i uint16) uint16 { return 0x700 + i%2 },
	}
	port := uint16(0)
	for name, id := range patterns {
		port++
		for i := range uint16(2000) {
			send(t, e, packet(port), id(i))
		}
		// Each flow starts from an empty window. Two alternating windows may share a place in the guard.
		if hits := drain(t, e.Drain); len(hits) > 6 {
			t.Errorf("%s IDs: %d hits from 2,000 packets", name, len(hits))
		}
	}
}

func TestFilterSwapLosesNoProbe(t *testing.T) {
	const probes = 12
	e := newExtractor(t, 1024, secrets(probes)...)
	e.SetSampling(1, [32]byte{1})
	e.Tick(time.Minute)
	for i := range probes {
		ids := tagNumber(uint64(i)).Fragments()
		send(t, e, packet(1), ids[:i%6]...)
		setFilter(t, e, 100+1000*i, secrets(probes)...)
		send(t, e, packet(1), ids[i%6:]...)
	}
	if n := recognized(t, e, probes); n != probes {
		t.Errorf("recognized %d of %d", n, probes)
	}
	if e.control.Tick != 600 || e.control.SampleKey.Word[0] != 1 {
		t.Errorf("the swap reset the controls to %+v", e.control)
	}
}

func TestCollisionsCountOnlyLiveFlows(t *testing.T) {
	e := newExtractor(t, 8)
	step := func(now time.Duration, port uint16, want uint64) {
		t.Helper()
		e.Tick(now)
		send(t, e, packet(port), 1)
		if got := Must(e.Counters()).Collisions; got != want {
			t.Fatalf("after flow %d at %v: %d collisions, want %d", port, now, got, want)
		}
	}
	for port := range uint16(8) {
		step(time.Duration(port)*tickLength, port, 0)
	}
	step(8*tickLength, 0, 0)
	step(8*tickLength, 7, 0) // from the spill bucket
	step(9*tickLength, 8, 1) // evicts flow 1, the longest idle
	step(9*tickLength, 0, 1)
	step(9*tickLength, 1, 2)
	step(time.Minute, 9, 2)
}

func TestSamplingTakesWholeFlows(t *testing.T) {
	const flows = 2000
	e := newExtractor(t, 1<<20, secrets(flows)...)
	e.SetSampling(0.25, [32]byte([]byte("a sampling key of thirty-two bytes")))
	for flow := range uint16(flows) {
		ids := tagNumber(uint64(flow)).Fragments()
		send(t, e, packet(flow), ids[:]...)
	}
	n := recognized(t, e, flows)
	if packets := Must(e.Counters()).Packets; n < 420 || n > 580 || packets != uint64(6*n) {
		t.Errorf("recognized %d of %d probes from %d packets; want a quarter, from six packets each", n, flows, packets)
	}
}
