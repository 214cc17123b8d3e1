//go:build linux

package bpf

import (
	"encoding/binary"
	"fmt"
	"slices"
	"testing"

	"github.com/cilium/ebpf"

	"github.com/routeproof/routeproof/internal/probe/frame"
	. "github.com/routeproof/routeproof/internal/testbed/testenv"
)

var hello = [32]byte{'h', 'e', 'l', 'l', 'o'}

// greeting begins a UDP frame's payload with hello, and drops its checksum.
func greeting(f []byte) []byte {
	p, _ := frame.Parse(f)
	copy(p.IP[p.Transport+6:], append([]byte{0, 0}, hello[:8]...))
	return f
}

// bearing gives a frame of packet or packet6 another segment, to port 443.
func bearing(in []byte, protocol byte, header int, payload string) []byte {
	p, _ := frame.Parse(in)
	segment := make([]byte, header)
	if binary.BigEndian.PutUint16(segment[2:], 443); protocol == 6 {
		segment[12] = byte(header / 4 << 4)
	}
	out := slices.Concat(in[:p.Offset+p.Transport], segment, []byte(payload))
	if ip := out[p.Offset:]; p.V6() {
		ip[5], ip[6] = byte(header+len(payload)), protocol
	} else {
		ip[3], ip[9] = byte(p.Transport+header+len(payload)), protocol
		frame.IPv4(ip).FixChecksum()
	}
	return out
}

func TestEgressAndProverReadTheSameContent(t *testing.T) {
	Kernel(t)
	pin(t, 0)
	p := newPair(t)
	egress := Must(p.EgressProgram())
	provers := []*ebpf.Program{p.prover.Program(), Must(p.prover.links.family.program(variant{program: extractProgExtractTc}))}
	const full = "0123456789abcdefghijklmnopqrstuv"
	for _, c := range []struct {
		protocol      byte
		header        int
		payload, want string
		port          uint16
	}{
		{17, 8, full + "wx", full, 443},
		{17, 8, full, full, 443},
		{17, 8, full[:31], full[:31], 443},
		{17, 8, "", "", 443},
		{6, 20, full + "wx", full, 443},
		{6, 32, "0", "0", 443},
		{6, 60, full + "wx", full, 443},
		{6, 32, "", "", 443},
		{6, 16, "0123456789", "", 443}, // too short a header
		{132, 12, "0123456789", "", 443},
		{50, 8, "0123456789", "", 0},
	} {
		v4, v6 := bearing(packet(1), c.protocol, c.header, c.payload), bearing(packet6(1), c.protocol, c.header, c.payload)
		want := Departure{Protocol: c.protocol, Port: c.port, TTL: 64}
		copy(want.Payload[:], c.want)
		for name, f := range map[string][]byte{
			"IPv4": v4, "IPv6": v6, "a chain": extended(extended(v6, 60, 16), 0, 8), "a VLAN": tagged(v4, 0x81, 0, 0, 5), "PPPoE": inPPPoE(v6),
		} {
			for i := range 8 {
				route, prover, later := RouteID(fragmentRoute+i%2), provers[i/2%2], i >= 4
				what := fmt.Sprintf("%+v in %s, route %d, %v, a later tag %v", c, name, route, prover.Type(), later)
				token, packets := oneProbe(t, p, route, f)
				for _, f := range packets {
					f = append(f, "the link's padding"...)
					if run(t, egress, f); later {
						parsed, _ := frame.Parse(f)
						f = parsed.WithTag(f, [12]byte{7})
					}
					run(t, prover, f)
				}
				left := drain(t, p.DrainDepartures)
				hits := slices.DeleteFunc(drain(t, p.prover.Drain), func(h Hit) bool { return h.Secret != tagNumber(token).Secret })
				if len(left) != 1 || len(hits) != 1 {
					t.Fatalf("%s: left %+v, seen %+v", what, left, hits)
				}
				if d := left[0]; (Departure{Protocol: d.Protocol, Port: d.Port, TTL: d.TTL, Payload: d.Payload}) != want {
					t.Errorf("%s: left %+v", what, d)
				}
				if h := hits[0]; (Departure{Protocol: h.Protocol, Port: h.Port, TTL: h.TTL, Payload: h.Payload}) != want || h.Whole != (route == wholeRoute) || h.Damaged {
					t.Errorf("%s: seen %+v", what, h)
				}
			}
		}
	}
}
