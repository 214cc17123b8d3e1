package rib_test

import (
	"bytes"
	"net/netip"
	"slices"
	"testing"

	"github.com/routeproof/routeproof/internal/bgp/bmpgen"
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
