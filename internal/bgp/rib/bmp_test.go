package rib_test

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"testing"

	"github.com/routeproof/routeproof/internal/bgp/bmpgen"
	"github.com/routeproof/routeproof/internal/bgp/message"
	"github.com/routeproof/routeproof/internal/bgp/rib"
	. "github.com/routeproof/routeproof/internal/testbed/testenv"
)

func TestBMPPeerDownNamesThePeerAndItsAS(t *testing.T) {
	const asn = 64501
	r := Must(rib.NewReader(bytes.NewReader(slices.Concat(bmpgen.Initiation, bmpgen.PeerDown(asn)))))
	for range 2 {
		Check(t, r.Next())
	}
	want := rib.Event{Kind: rib.PeerDown, Peer: rib.Peer{Address: netip.AddrFrom4([4]byte{0, 0, asn >> 8, asn & 0xff})}}
	if !slices.Equal(r.Events, []rib.Event{want}) || r.PeerAS != asn {
		t.Errorf("got %+v from AS%d", r.Events, r.PeerAS)
	}
}

func TestBMPCompletesNextHopsFromTheSession(t *testing.T) {
	raw := func(addresses string) (out []byte) {
		for _, a := range strings.Fields(addresses) {
			out = append(out, netip.MustParseAddr(a).AsSlice()...)
		}
		return out
	}
	about := func(kind byte, peer string, body []byte) []byte {
		body = slices.Concat([]byte{kind, 0, 0x80}, make([]byte, 8), raw(peer), []byte{0, 0, 0, 7, 0, 0, 0, 9}, make([]byte, 8), body)
		return append(binary.BigEndian.AppendUint32([]byte{3}, uint32(5+len(body))), body...)
	}
	for _, c := range []struct{ peer, locals, field, want string }{
		{"2001:db8::2", "", "2001:db8::3 fe80::3", "fe80::3 2001:db8::3 {0 0}"},
		{"2001:db8::2", "", "2001:db8::3 ::", "2001:db8::3 invalid IP {0 0}"},
		{"2001:db8::2", "", "::", "2001:db8::2 invalid IP {0 0}"},
		{"2001:db8::2", "", "fe80::3 fe80::3", "fe80::3 2001:db8::2 {0 0}"},
		{"fe80::1", "fe80::a", "", "fe80::1 fe80::a {7 9}"},
		{"fe80::1", "fe80::a", ":: fe80::1", "fe80::1 fe80::a {7 9}"},
		{"fe80::1", "fe80::a fe80::b", "fe80::1", "fe80::1 invalid IP {7 9}"}, // two links to one router
	} {
		stream := slices.Clone(bmpgen.Initiation)
		for _, local := range strings.Fields(c.locals) {
			stream = append(stream, about(3, c.peer, append(raw(local), 0, 0, 0, 0))...)
		}
		list := message.List{Family: message.IPv6, Announce: true, NextHop: raw(c.field), NLRI: []byte{8, 0x20}}
		stream = append(stream, about(0, c.peer, message.AppendUpdate(nil, list, message.Plain([]byte{2, 1, 0, 0, 0, 7}, nil, nil)))...)
		r := Must(rib.NewReader(bytes.NewReader(stream)))
		for len(r.Events) == 0 {
			Check(t, r.Next())
		}
		if e := r.Events[0]; fmt.Sprint(e.NextHop, e.OnLink, e.Speaker) != c.want {
			t.Errorf("%+v: %+v", c, e)
		}
	}
}
