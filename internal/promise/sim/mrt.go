package sim

import (
	"bytes"
	"encoding/binary"
	"slices"

	"github.com/routeproof/routeproof/internal/promise/route"
)

func u16(n int) []byte { return binary.BigEndian.AppendUint16(nil, uint16(n)) }

func attribute(flags, kind byte, value []byte) []byte {
	return slices.Concat([]byte{flags | 0x10, kind}, u16(len(value)), value)
}

func update(e route.Entry) []byte {
	address := e.Prefix.Addr().AsSlice()
	family := []byte{0, byte(1 + len(address)/16), 1}
	prefix := append([]byte{byte(e.Prefix.Bits())}, address[:(e.Prefix.Bits()+7)/8]...)
	attributes := attribute(0x80, 15, slices.Concat(family, prefix))
	if e.Route != route.Null {
		attributes = slices.Concat(attribute(0x40, 1, []byte{0}), attribute(0x40, 2, []byte(e.Route.Path())))
		var small, large []byte
		for c := range e.Route.Tags().Communities() {
			small = binary.BigEndian.AppendUint32(small, c)
		}
		for l := range e.Route.Tags().Large() {
			large, _ = binary.Append(large, binary.BigEndian, l) // it has a fixed size
		}
		if small != nil {
			attributes = append(attributes, attribute(0xc0, 8, small)...)
		}
		attributes = append(attributes, attribute(0x80, 14, slices.Concat(family, []byte{byte(len(address))}, address, []byte{0}, prefix))...)
		if large != nil {
			attributes = append(attributes, attribute(0xc0, 32, large)...)
		}
	}
	return slices.Concat(bytes.Repeat([]byte{0xff}, 16), u16(23+len(attributes)), []byte{2, 0, 0}, u16(len(attributes)), attributes)
}

// MRT returns the BGP4MP records of a router that got routes from a peer, or sent
// them to it. A Null route is a withdrawal.
func MRT(peer uint32, sent bool, entries []route.Entry) (out []byte) {
	subtype, asn := byte(4), binary.BigEndian.AppendUint32(nil, peer)
	if sent {
		subtype = 7
	}
	for _, e := range entries {
		body := slices.Concat(asn, make([]byte, 6), []byte{0, 1, 198, 18}, asn[2:], []byte{198, 18, 0, 0}, update(e))
		out = append(append(append(out, 0x70, 0, 0, 0, 0, 16, 0, subtype, 0, 0), u16(len(body))...), body...)
	}
	return out
}
