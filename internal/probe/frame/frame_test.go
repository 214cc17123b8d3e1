package frame

import (
	"bytes"
	"net/netip"
	"slices"
	"testing"

	"github.com/google/gopacket"
	"github.com/google/gopacket/layers"
)

func seeds() [][]byte {
	v4 := UDP(netip.MustParseAddrPort("192.0.2.1:1"), netip.MustParseAddrPort("198.51.100.1:2"), 60)
	v6 := UDP(netip.MustParseAddrPort("[2001:db8::1]:1"), netip.MustParseAddrPort("[2001:db8:1::1]:2"), 80)
	hops := slices.Concat(v6[:54], []byte{17, 0, 1, 4, 0, 0, 0, 0}, v6[54:])
	hops[19], hops[20] = hops[19]+8, hopByHop
	return [][]byte{
		v4, v6, hops,
		slices.Concat(v4[:12], []byte{0x81, 0, 0, 5, 0x88, 0x64, 0x11, 0, 0, 1, 0, 62, 0, 0x21}, v4[14:]),
		slices.Concat(v6[:12], []byte{0x88, 0x47, 0, 1, 1, 64}, v6[14:]),
	}
}

// Another's decoder must find the same datagram behind one tag, and behind two.
func TestTaggedPacketsAreWellFormed(t *testing.T) {
	for _, f := range seeds() {
		want := gopacket.NewPacket(f, layers.LayerTypeEthernet, gopacket.Default).TransportLayer()
		for range 2 {
			p, _ := Parse(f)
			f = p.WithTag(f, [12]byte{1, 2, 3})
			got := gopacket.NewPacket(f, layers.LayerTypeEthernet, gopacket.Default)
			if udp := got.TransportLayer(); got.ErrorLayer() != nil || udp == nil ||
				!bytes.Equal(udp.LayerContents(), want.LayerContents()) || len(udp.LayerPayload()) != len(want.LayerPayload()) {
				t.Errorf("%x\n%v", f, got)
			}
		}
	}
}

func FuzzParse(f *testing.F) {
	for _, seed := range seeds() {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, in []byte) {
		p, ok := Parse(in)
		if !ok || p.Reserved || !p.HasRoom(0xffff) {
			return
		}
		tag := [12]byte{9, 11: 9}
		q, ok := Parse(p.WithTag(in, tag))
		if !ok || q.Reserved || q.Tags != p.Tags+1 || q.Key() != p.Key() || q.BareLength() != p.BareLength() || [12]byte(q.Tag(0)) != tag {
			t.Fatalf("%+v became %+v", p, q)
		}
		for i := range p.Tags {
			if !bytes.Equal(q.Tag(i+1), p.Tag(i)) {
				t.Fatalf("tag %d changed", i)
			}
		}
	})
}
