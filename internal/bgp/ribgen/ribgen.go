// Package ribgen writes routes as a router would, for tests and benchmarks.
package ribgen

import (
	"bytes"
	"encoding/binary"
	"net/netip"
	"slices"

	"github.com/routeproof/routeproof/internal/bgp/rib"
)

// A Route is some IPv4 prefixes with one path. Its next hop is also its peer.
type Route struct {
	Prefixes []netip.Prefix
	NextHop  netip.Addr
	Path     rib.Path
}

// Update returns a BGP UPDATE with 4-byte AS numbers.
func (r Route) Update() []byte {
	attributes := slices.Concat([]byte{0x40, 1, 1, 0, 0x40, 2, byte(len(r.Path))}, []byte(r.Path), []byte{0x40, 3, 4}, r.NextHop.AsSlice())
	m := append(bytes.Repeat([]byte{0xff}, 16), 0, 0, 2, 0, 0)
	m = append(binary.BigEndian.AppendUint16(m, uint16(len(attributes))), attributes...)
	for _, p := range r.Prefixes {
		m = append(append(m, byte(p.Bits())), p.Addr().AsSlice()[:(p.Bits()+7)/8]...)
	}
	binary.BigEndian.PutUint16(m[16:], uint16(len(m)))
	return m
}

// MRT returns a BGP4MP record.
func (r Route) MRT() []byte {
	body := slices.Concat(make([]byte, 11), []byte{1}, r.NextHop.AsSlice(), make([]byte, 4), r.Update())
	return slices.Concat([]byte{0x60, 0, 0, 0, 0, 16, 0, 4}, binary.BigEndian.AppendUint32(nil, uint32(len(body))), body)
}

// BMP returns a route monitoring message.
func (r Route) BMP() []byte {
	body := slices.Concat(make([]byte, 22), r.NextHop.AsSlice(), make([]byte, 16), r.Update())
	return slices.Concat([]byte{3}, binary.BigEndian.AppendUint32(nil, uint32(6+len(body))), []byte{0}, body)
}
