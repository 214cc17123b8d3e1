package frame

import (
	"encoding/binary"
	"slices"
)

// Ethernet types.
const (
	typeIPv4  = 0x0800
	typeIPv6  = 0x86dd
	typeMPLS  = 0x8847
	typePPPoE = 0x8864

	maxVLANs, maxLabels = 2, 8
)

// A Link is what lies in front of a frame's IP header.
type Link struct {
	// Offset is that of the IP header.
	Offset int
	// PPPoE is the offset of that header's length field, or zero.
	PPPoE int
	// MPLS is set if the packet lies under labels, where its kind is only a guess.
	MPLS bool
}

// word is zero past the end.
func word(b []byte, at int) uint16 {
	if at+2 > len(b) {
		return 0
	}
	return binary.BigEndian.Uint16(b[at:])
}

// parseLink returns the Ethernet type of what lies at the link's Offset.
func parseLink(frame []byte) (l Link, etherType uint16) {
	l.Offset = 14
	for range maxVLANs {
		if slices.Contains([]uint16{0x8100, 0x88a8, 0x9100}, word(frame, l.Offset-2)) {
			l.Offset += 4
		}
	}
	switch etherType = word(frame, l.Offset-2); etherType {
	case typePPPoE:
		const session = 0x1100
		if word(frame, l.Offset) != session {
			return l, 0
		}
		l.PPPoE, l.Offset = l.Offset+4, l.Offset+8
		return l, map[uint16]uint16{0x0021: typeIPv4, 0x0057: typeIPv6}[word(frame, l.Offset-2)]
	case typeMPLS:
		for range maxLabels {
			if l.Offset += 4; word(frame, l.Offset-2)&0x0100 == 0 {
				continue
			}
			if l.MPLS = true; word(frame, l.Offset)>>12 == 6 {
				return l, typeIPv6
			}
			return l, typeIPv4
		}
	}
	return l, etherType
}
