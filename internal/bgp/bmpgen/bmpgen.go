// Package bmpgen writes routes with their communities as a router would, over BGP or
// BMP, for tests and benchmarks.
package bmpgen

import (
	"encoding/binary"
	"net/netip"
	"slices"

	"github.com/routeproof/routeproof/internal/bgp/message"
	"github.com/routeproof/routeproof/internal/bgp/rib"
	"github.com/routeproof/routeproof/internal/promise/route"
)

// NextHops are those of IPv4 and IPv6 routes.
type NextHops [2]netip.Addr

var documentation = NextHops{netip.MustParseAddr("192.0.2.1"), netip.MustParseAddr("2001:db8::1")}

// Update returns a BGP UPDATE that announces prefixes of one family, or with Null withdraws them.
func Update(hops NextHops, r route.Route, prefixes ...netip.Prefix) []byte {
	family := message.FamilyOf(prefixes[0])
	list := message.List{Family: family, Announce: r != route.Null, NextHop: hops[family].AsSlice()}
	for _, p := range prefixes {
		list.NLRI = message.AppendNLRI(list.NLRI, p)
	}
	var communities, large []byte
	for c := range r.Tags().Communities() {
		communities = binary.BigEndian.AppendUint32(communities, c)
	}
	for l := range r.Tags().Large() {
		large, _ = binary.Append(large, binary.BigEndian, l) // its size is fixed
	}
	return message.AppendUpdate(nil, list, message.Plain([]byte(r.Path()), communities, large))
}

// BGP is Update with next hops that mean nothing.
func BGP(r route.Route, prefixes ...netip.Prefix) []byte {
	return Update(documentation, r, prefixes...)
}

// Initiation begins a BMP stream. It also serves to show that one is alive.
var Initiation = []byte{3, 0, 0, 0, 6, 4}

// aboutPeer gives a peer the IPv4 address that equals its AS number.
func aboutPeer(kind, flags byte, asn uint32, body []byte) []byte {
	peer := binary.BigEndian.AppendUint32(nil, asn)
	body = slices.Concat([]byte{kind, 0, flags}, make([]byte, 20), peer, peer, make([]byte, 12), body)
	return append(binary.BigEndian.AppendUint32([]byte{3}, uint32(5+len(body))), body...)
}

// Monitoring wraps an UPDATE as one view of a peer.
func Monitoring(asn uint32, view rib.View, update []byte) []byte {
	return aboutPeer(0, map[rib.View]byte{rib.Accepted: 0x40, rib.Sent: 0x50}[view], asn, update)
}

// PeerDown says that a peer's session has ended.
func PeerDown(asn uint32) []byte { return aboutPeer(2, 0, asn, []byte{4}) }
