// Package bmpgen writes routes with their communities as a router would, over BGP or
// BMP, for tests and benchmarks.
package bmpgen

import (
	"bytes"
	"encoding/binary"
	"net/netip"
	"slices"

	"github.com/routeproof/routeproof/internal/bgp/rib"
	"github.com/routeproof/routeproof/internal/promise/route"
)

// NextHops are those of IPv4 and IPv6 routes.
type NextHops [2]netip.Addr

var documentation = NextHops{netip.MustParseAddr("192.0.2.1"), netip.MustParseAddr("2001:db8::1")}

func attribute(flags, kind byte, value []byte) []byte {
	switch {
	case len(value) > 255:
		return append(binary.BigEndian.AppendUint16([]byte{flags | 0x10, kind}, uint16(len(value))), value...)
	case len(value) == 0 && flags != 0x40:
		return nil
	}
	return append([]byte{flags, kind, byte(len(value))}, value...)
}

func sized(field []byte) []byte {
	return append(binary.BigEndian.AppendUint16(nil, uint16(len(field))), field...)
}

// Update returns a BGP UPDATE that announces prefixes of one family, or with Null withdraws them.
func Update(hops NextHops, r route.Route, prefixes ...netip.Prefix) []byte {
	var nlri, communities, large, withdrawn []byte
	for _, p := range prefixes {
		nlri = append(append(nlri, byte(p.Bits())), p.Addr().AsSlice()[:(p.Bits()+7)/8]...)
	}
	for c := range r.Tags().Communities() {
		communities = binary.BigEndian.AppendUint32(communities, c)
	}
	for l := range r.Tags().Large() {
		large, _ = binary.Append(large, binary.BigEndian, l) // its size is fixed
	}
	attributes := slices.Concat(attribute(0x40, 1, []byte{0}), attribute(0x40, 2, []byte(r.Path())), attribute(0xc0, 8, communities), attribute(0xc0, 32, large))
	switch v4 := prefixes[0].Addr().Is4(); {
	case v4 && r == route.Null:
		attributes, withdrawn, nlri = nil, nlri, nil
	case v4:
		attributes = append(attributes, attribute(0x40, 3, hops[0].AsSlice())...)
	case r == route.Null:
		attributes, nlri = attribute(0x80, 15, append([]byte{0, 2, 1}, nlri...)), nil
	default:
		attributes, nlri = append(attributes, attribute(0x80, 14, slices.Concat([]byte{0, 2, 1, 16}, hops[1].AsSlice(), []byte{0}, nlri))...), nil
	}
	m := slices.Concat(bytes.Repeat([]byte{0xff}, 16), []byte{0, 0, 2}, sized(withdrawn), sized(attributes), nlri)
	binary.BigEndian.PutUint16(m[16:], uint16(len(m)))
	return m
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
