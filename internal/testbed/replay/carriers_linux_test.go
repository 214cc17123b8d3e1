package replay

import (
	"bytes"
	"net/netip"
	"os"
	"path/filepath"
	"slices"
	"testing"

	"github.com/google/gopacket"
	"github.com/google/gopacket/layers"

	"github.com/routeproof/routeproof/internal/probe/frame"
	"github.com/routeproof/routeproof/internal/probe/protocol"
	. "github.com/routeproof/routeproof/internal/testbed/testenv"
)

// untouchable asks gopacket whether the outermost IP packet is a fragment, has AH or is source routed.
func untouchable(p packet) bool {
	seen := false
	for _, layer := range gopacket.NewPacket(p.data, p.link, gopacket.Default).Layers() {
		switch l := layer.(type) {
		case *layers.IPv4:
			return !seen && (l.Flags&layers.IPv4MoreFragments != 0 || l.FragOffset != 0 || l.Protocol == layers.IPProtocolAH)
		case *layers.IPv6:
			if seen = true; l.NextHeader == layers.IPProtocolIPv6Routing || l.HopByHop != nil && l.HopByHop.NextHeader == layers.IPProtocolIPv6Routing {
				return true
			}
		case *layers.IPv6Fragment, *layers.IPv6Routing, *layers.IPSecAH:
			return true
		}
	}
	return false
}

// fragments6 is a capture of IPv6 fragments, which the public ones lack.
func fragments6() []byte {
	whole := frame.UDP(netip.MustParseAddrPort("[2001:db8::1]:1"), netip.MustParseAddrPort("[2001:db8:1::1]:2"), 80)
	data := slices.Concat(whole[:54], []byte{17, 0, 0, 1, 0, 0, 0, 7}, whole[54:])
	data[19], data[20] = data[19]+8, 44
	p := packet{data, gopacket.CaptureInfo{Timestamp: epoch, CaptureLength: len(data), Length: len(data)}, layers.LinkTypeEthernet}
	var out bytes.Buffer
	w := writer{out: &out, from: &capture{snaplen: 200}}
	for range 10 {
		Must(0, w.write(p))
	}
	return out.Bytes()
}

func TestOtherCarriersChangeOnlyWhatTheyMay(t *testing.T) {
	Kernel(t)
	captures := map[string][]byte{"fragments": fragments6()}
	for _, path := range Data(t, "pcap/*") {
		captures[filepath.Base(path)] = Must(os.ReadFile(path))
	}
	for _, carrier := range []protocol.Carrier{protocol.CarrierFlowLabel, protocol.CarrierOption} {
		spared6, changed6 := 0, 0
		for name, capture := range captures {
			var out bytes.Buffer
			result := Must(Run(t.Context(), bytes.NewReader(capture), &out, Options{Carrier: carrier, PathMTU: 1500, MPLS: true}))
			t.Logf("%s, %s: %+v", carrier, name, result)
			if result.ProbesRecognized != result.ProbesSent || name == "ipv6-ftp.pcap" && result.Stamped < 130 {
				t.Errorf("%s, %s: %+v", carrier, name, result)
			}
			after := Must(readAll(out.Bytes()))
			for i, in := range Must(readAll(capture)) {
				was, _, _ := toFrame(in)
				now, _, _ := toFrame(after[i])
				p, ok := frame.Parse(was)
				if bytes.Equal(was, now) {
					if ok && p.V6() && untouchable(in) {
						spared6++
					}
					continue
				}
				q, _ := frame.Parse(now)
				if p.V6() {
					changed6++
				}
				// What changed must be just what the Go twin changes.
				if carrier == protocol.CarrierOption && q.Tags > 0 {
					was = p.WithTag(was, [12]byte(q.Tag(0)))
				} else {
					p.SetFragment(q.Fragment())
				}
				if untouchable(in) || !bytes.Equal(was, now) {
					t.Fatalf("%s, %s, packet %d\nin  %x\nout %x", carrier, name, i+1, in.data, after[i].data)
				}
			}
		}
		if spared6 < 13 || changed6 < 150 {
			t.Errorf("%s: of the IPv6 packets, %d were spared and %d changed", carrier, spared6, changed6)
		}
	}
}
