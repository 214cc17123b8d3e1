//go:build linux

package bpf

import (
	"bytes"
	"encoding/binary"
	"slices"
	"testing"

	"github.com/cilium/ebpf"
	"github.com/dchest/siphash"
	"github.com/gaissmai/bart"
	"pgregory.net/rapid"

	"github.com/routeproof/routeproof/internal/probe/frame"
	"github.com/routeproof/routeproof/internal/probe/protocol"
	. "github.com/routeproof/routeproof/internal/testbed/testenv"
	"github.com/routeproof/routeproof/tables"
)

const (
	fragmentRoute, wholeRoute = 1, 2
	referenceMTU              = 150
)

// stampReference is stamp.c with maps for tables and a library's SipHash. Each
// route's probability is half the maximum.
type stampReference struct {
	tc       bool
	routes   bart.Table[RouteID]
	key      [2]uint64
	counter  uint64
	draws    []uint64
	next     [3]uint64 // the next tagNumber in each route's queue
	running  map[frame.Key]*referenceProbe
	finished []uint64
}

type referenceProbe struct {
	token uint64
	ids   []uint16
}

func (r *stampReference) random() uint64 {
	r.counter++
	return siphash.Hash(r.key[0], r.key[1], binary.LittleEndian.AppendUint64(nil, r.counter-1)[:7])
}

// stamp returns what must become of a frame.
func (r *stampReference) stamp(in []byte) []byte {
	out := slices.Clone(in)
	p, ok := frame.Parse(out)
	if !ok || p.MPLS && (!p.Intact() || p.Offset+len(p.IP) != len(in) && (p.V6() || len(in) > 64)) {
		return out
	}
	fit := !p.Reserved && p.HopLimit() >= 24 && p.Intact()
	switch route, _ := r.routes.Lookup(p.Key().Destination); route {
	case wholeRoute:
		// The kernel makes room at TC only in a packet that it knows to be IP.
		return r.whole(out, p, fit && p.HasRoom(referenceMTU) && (!r.tc || p.Offset == 14))
	case fragmentRoute:
		sum := frame.IPv4(p.IP).HeaderSum
		if id, stamped := r.fragment(p, fit); stamped && !p.Intact() {
			// A damaged header stays as damaged as it was.
			damage := sum()
			p.SetFragment(id)
			total := uint32(binary.BigEndian.Uint16(p.IP[10:])) + uint32(damage)
			binary.BigEndian.PutUint16(p.IP[10:], uint16(total+total>>16))
		} else if stamped {
			p.SetFragment(id)
		}
	}
	return out
}

func (r *stampReference) whole(in []byte, p frame.Packet, fit bool) []byte {
	var tag [12]byte
	first, second := r.random(), r.random()
	binary.LittleEndian.PutUint64(tag[:], first)
	binary.LittleEndian.PutUint32(tag[8:], uint32(second>>32))
	if !fit {
		return in
	}
	if second>>16&15 == 0 && r.random()>>63 == 0 {
		tag, r.finished = tagNumber(r.next[wholeRoute]).Bytes(), append(r.finished, r.next[wholeRoute])
		r.next[wholeRoute]++
	}
	return p.WithTag(in, tag)
}

func (r *stampReference) fragment(p frame.Packet, fit bool) (uint16, bool) {
	if len(r.draws) == 0 {
		v := r.random() >> 4
		r.draws = []uint64{v, v >> 20, v >> 40}
	}
	draw, flow := r.draws[0], p.Key()
	r.draws = r.draws[1:]
	if p.Reserved || !p.V6() && !flow.DF {
		return 0, false
	}
	id := uint16(draw)>>8 | uint16(draw)<<8
	if !fit {
		delete(r.running, flow)
		return id, true
	}
	if draw>>16&15 == 0 && r.random()>>63 == 0 && r.running[flow] == nil {
		ids := tagNumber(r.next[fragmentRoute]).Fragments()
		r.running[flow] = &referenceProbe{r.next[fragmentRoute], ids[:]}
		r.next[fragmentRoute]++
	}
	if probe := r.running[flow]; probe != nil {
		if id, probe.ids = probe.ids[0], probe.ids[1:]; len(probe.ids) == 0 {
			r.finished = append(r.finished, probe.token)
			delete(r.running, flow)
		}
	}
	return id, true
}

// A test run at TC refuses a frame too short for the IP header that its type announces.
func runsAtTC(in []byte) bool { return len(in) >= 14+40 }

func TestStampAgreesWithReference(t *testing.T) {
	s := newStamper(t, StampOptions{StampMPLS: true})
	cpu := pin(t, 0)
	var ref stampReference
	s.SetPlan(wholeRoute, Plan{Whole: true, MTU: referenceMTU})
	for i, prefix := range prefixes("198.51.100.0/25", "2001:db8:9::/121", "198.51.101.0/24", "2001:db8:a::/48") {
		ref.routes.Insert(prefix, RouteID(1+i/2))
		Check(t, s.Assign(prefix, RouteID(1+i/2)))
		s.SetProbability(RouteID(1+i/2), MaxProbability/2)
	}
	programs := map[bool]*ebpf.Program{false: s.Program(), true: Must(s.links.family.program(variant{program: stampProgStampTc}))}
	var queued uint64
	var probes [3]int

	Property(t, func(t *rapid.T) {
		ref.tc = rapid.Bool().Draw(t, "tc")
		ref.key = [2]uint64{rapid.Uint64().Draw(t, "k0"), rapid.Uint64().Draw(t, "k1")}
		ref.counter, ref.draws, ref.finished, ref.running = 0, nil, nil, map[frame.Key]*referenceProbe{}
		var cpus []stampCpu
		Check(t, s.maps[stampMapCpus].Lookup(uint32(0), &cpus))
		cpus[cpu] = stampCpu{}
		cpus[cpu].Generator.Key = ref.key
		Check(t, s.maps[stampMapCpus].Put(uint32(0), cpus))
		var memory mappings
		clear(mapArray[byte](&memory, s.maps[stampMapSlots]))
		Check(t, memory.close())
		drain(t, s.Drain)
		for route := RouteID(fragmentRoute); route <= wholeRoute; route++ {
			ref.next[route] = queued
			for s.Flush(route); s.Enqueue(route, tagNumber(queued).Fragments(), queued); {
				queued++
			}
		}

		for _, in := range rapid.SliceOfN(rapid.Custom(anyFrame), 400, 400).Draw(t, "frames") {
			if ref.tc && !runsAtTC(in) {
				continue
			}
			if out, want := run(t, programs[ref.tc], in), ref.stamp(in); !bytes.Equal(out, want) {
				t.Fatalf("in   %x\ngot  %x\nwant %x", in, out, want)
			}
		}
		var tokens []uint64
		for _, sent := range drain(t, s.Drain) {
			tokens = append(tokens, sent.Token)
			probes[sent.Route]++
		}
		if !slices.Equal(tokens, ref.finished) {
			t.Fatalf("finished %v, want %v", tokens, ref.finished)
		}
	})
	if min(probes[fragmentRoute], probes[wholeRoute]) < 50 {
		t.Errorf("only %v probes finished, so the test says little about them", probes[1:])
	}
}

func TestExtractAgreesWithReference(t *testing.T) {
	e := newExtractor(t, 1<<16)
	// A crowded filter, so that a good share of all windows hit.
	filter := make(tables.Filter, 3)
	for i := range uint64(70) {
		filter.Add(tagNumber(i).Secret)
	}
	Check(t, e.ReplaceFilter(len(filter), func(f []uint64) { copy(f, filter) }))
	programs := map[bool]*ebpf.Program{false: e.Program(), true: Must(e.links.family.program(variant{program: extractProgExtractTc}))}
	var hits, serial int

	Property(t, func(t *rapid.T) {
		var memory mappings
		clear(mapArray[byte](&memory, e.shared[extractMapWindows]))
		Check(t, memory.close())
		Check(t, e.shared[extractMapCpus].Put(uint32(0), make([]extractCpu, ebpf.MustPossibleCPU())))
		drain(t, e.Drain)

		var want, got []Hit
		tc, seen := rapid.Bool().Draw(t, "tc"), map[frame.Key][]uint16{}
		for i, in := range rapid.SliceOfN(rapid.Custom(anyFrame), 200, 200).Draw(t, "frames") {
			if tc && !runsAtTC(in) {
				continue
			}
			if p, ok := frame.Parse(in); ok && !p.Reserved {
				flow, damaged := p.Key(), !p.V6() && i%5 == 0
				expect := func(tag protocol.Tag, whole bool) {
					if filter.Has(tag.Secret) {
						want = append(want, Hit{
							Secret: tag.Secret, Masked: tag.Masked, Source: flow.Source, Destination: flow.Destination, Length: uint16(p.BareLength()),
							Whole: whole, Damaged: damaged, Protocol: p.Protocol, Port: binary.BigEndian.Uint16(flow.Ports[2:]), TTL: p.HopLimit(), Payload: p.Payload(),
						})
					}
				}
				// Distinct tags and IDs keep the guards against repeats out of this test.
				for j := range p.Tags {
					serial++
					tag := tagNumber(uint64(serial))
					whole := tag.Bytes()
					copy(p.Tag(j), whole[:])
					expect(tag, true)
				}
				p.SetFragment(uint16(tagNumber(uint64(i)).Secret>>8)&0xff00 | uint16(i+1))
				if damaged {
					p.IP[10] ^= 1
				}
				seen[flow] = append(seen[flow], p.Fragment())
				w := slices.Concat(make([]uint16, 5), seen[flow])[len(seen[flow])-1:]
				if w[1]-w[0] != w[2]-w[1] || w[2]-w[1] != w[3]-w[2] {
					expect(protocol.Tag{Secret: uint64(w[0])<<48 | uint64(w[1])<<32 | uint64(w[2])<<16 | uint64(w[3]), Masked: uint32(w[4])<<16 | uint32(w[5])}, false)
				}
			}
			if out := run(t, programs[tc], in); !bytes.Equal(in, out) {
				t.Fatalf("changed %x\nto      %x", in, out)
			}
		}
		for _, h := range drain(t, e.Drain) {
			h.Time, h.Interface, h.VLAN, h.SourceMAC = 0, 0, [2]uint16{}, [6]byte{}
			got = append(got, h)
		}
		if !slices.Equal(got, want) {
			t.Fatalf("got  %v\nwant %v", got, want)
		}
		hits += len(got)
	})
	if hits < 1000 {
		t.Errorf("only %d hits, so the test says little about them", hits)
	}
}
