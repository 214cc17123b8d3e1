//go:build linux

package bpf

import (
	"bytes"
	"encoding/binary"
	"net/netip"
	"slices"
	"testing"

	"github.com/dchest/siphash"
	"pgregory.net/rapid"

	"github.com/routeproof/routeproof/internal/frame"
	. "github.com/routeproof/routeproof/internal/testenv"
	"github.com/routeproof/routeproof/tables"
)

// stampReference is stamp.c with maps for tables and a library's SipHash.
type stampReference struct {
	covered  netip.Prefix
	key      [2]uint64
	counter  uint64
	draws    []uint64
	next     uint64 // the next tagNumber in the queue
	running  map[frame.Flow]*referenceProbe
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

// stamp returns the ID that the frame must get, or false if it must not change.
// The route's probability is half the maximum.
func (r *stampReference) stamp(f []byte) (uint16, bool) {
	ip := frame.FindIPv4(f)
	if ip == nil || !r.covered.Contains(netip.AddrFrom4(ip.Flow().Destination)) {
		return 0, false
	}
	if len(r.draws) == 0 {
		v := r.random() >> 4
		r.draws = []uint64{v, v >> 20, v >> 40}
	}
	draw, flow := r.draws[0], ip.Flow()
	r.draws = r.draws[1:]
	if !ip.Eligible() {
		return 0, false
	}
	id := uint16(draw)>>8 | uint16(draw)<<8
	if ip[8] < 24 || ip.HeaderSum() != 0xffff {
		delete(r.running, flow)
		return id, true
	}
	if draw>>16&15 == 0 && r.random()>>63 == 0 && r.running[flow] == nil {
		ids := tagNumber(r.next).Fragments()
		r.running[flow] = &referenceProbe{r.next, ids[:]}
		r.next++
	}
	if p := r.running[flow]; p != nil {
		if id, p.ids = p.ids[0], p.ids[1:]; len(p.ids) == 0 {
			r.finished = append(r.finished, p.token)
			delete(r.running, flow)
		}
	}
	return id, true
}

func TestStampAgreesWithReference(t *testing.T) {
	s := newStamper(t, StampOptions{})
	cpu := pin(t, 0)
	ref := stampReference{covered: netip.MustParsePrefix("198.51.100.0/25")}
	Check(t, s.Assign(ref.covered, 1))
	s.SetProbability(1, MaxProbability/2)
	var queued, probes uint64

	Property(t, func(t *rapid.T) {
		ref.key = [2]uint64{rapid.Uint64().Draw(t, "k0"), rapid.Uint64().Draw(t, "k1")}
		ref.counter, ref.draws, ref.finished, ref.next = 0, nil, nil, queued
		ref.running = map[frame.Flow]*referenceProbe{}
		var cpus []stampCpu
		Check(t, s.objects.Cpus.Lookup(uint32(0), &cpus))
		cpus[cpu] = stampCpu{}
		cpus[cpu].Generator.Key = ref.key
		Check(t, s.objects.Cpus.Put(uint32(0), cpus))
		Check(t, s.objects.Running.Put(uint32(0), &stampRunning{}))
		drain(t, s.Drain)
		for s.Flush(1); s.Enqueue(1, tagNumber(queued).Fragments(), queued); {
			queued++
		}

		for _, in := range rapid.SliceOfN(rapid.Custom(anyFrame), 300, 300).Draw(t, "frames") {
			out, want := run(t, s.Program(), in), slices.Clone(in)
			if id, stamped := ref.stamp(in); stamped {
				got, ip := frame.FindIPv4(out), frame.FindIPv4(want)
				if got.HeaderSum() != ip.HeaderSum() {
					t.Fatalf("header sum went from %#x to %#x", ip.HeaderSum(), got.HeaderSum())
				}
				binary.BigEndian.PutUint16(ip[4:], id)
				copy(ip[10:12], got[10:])
			}
			if !bytes.Equal(out, want) {
				t.Fatalf("in   %x\ngot  %x\nwant %x", in, out, want)
			}
		}
		var tokens []uint64
		for _, sent := range drain(t, s.Drain) {
			tokens = append(tokens, sent.Token)
		}
		if !slices.Equal(tokens, ref.finished) {
			t.Fatalf("finished %v, want %v", tokens, ref.finished)
		}
		probes += uint64(len(tokens))
	})
	if probes < 100 {
		t.Errorf("only %d probes finished, so the test says little about them", probes)
	}
}

func TestExtractAgreesWithReference(t *testing.T) {
	Kernel(t)
	var hits int
	Property(t, func(t *rapid.T) {
		e := Must(LoadExtractor(ExtractOptions{Windows: 1 << 14}))
		defer e.Close()
		// A crowded filter, so that a good share of all windows hit.
		filter := make(tables.Filter, 3)
		for i := range uint64(70) {
			filter.Add(tagNumber(i).Secret)
		}
		Check(t, e.ReplaceFilter(len(filter), func(f []uint64) { copy(f, filter) }))

		type window struct {
			secret uint64
			masked uint32
			length uint16
		}
		var want, got []window
		seen := map[frame.Flow][]uint16{}
		for i, in := range rapid.SliceOfN(rapid.Custom(anyFrame), 100, 100).Draw(t, "frames") {
			if ip := frame.FindIPv4(in); ip != nil && !ip.IDReserved() {
				// Distinct IDs keep the guards against repeats out of this test.
				ip.SetID(uint16(tagNumber(uint64(i)).Secret>>8)&0xff00 | uint16(i+1))
				seen[ip.Flow()] = append(seen[ip.Flow()], ip.ID())
				ids := seen[ip.Flow()]
				w := slices.Concat(make([]uint16, 5), ids)[len(ids)-1:]
				secret := uint64(w[0])<<48 | uint64(w[1])<<32 | uint64(w[2])<<16 | uint64(w[3])
				pattern := w[1]-w[0] == w[2]-w[1] && w[2]-w[1] == w[3]-w[2]
				if filter.Has(secret) && !pattern {
					want = append(want, window{secret, uint32(w[4])<<16 | uint32(w[5]), uint16(ip.Length())})
				}
			}
			if out := run(t, e.Program(), in); !bytes.Equal(in, out) {
				t.Fatalf("changed %x\nto      %x", in, out)
			}
		}
		for _, h := range drain(t, e.Drain) {
			got = append(got, window{h.Secret, h.Masked, h.Length})
		}
		if !slices.Equal(got, want) {
			t.Fatalf("got  %x\nwant %x", got, want)
		}
		hits += len(got)
	})
	if hits < 1000 {
		t.Errorf("only %d hits, so the test says little about them", hits)
	}
}
