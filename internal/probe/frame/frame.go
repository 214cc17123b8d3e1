// Package frame reads Ethernet frames the slow and obvious way. It is the Go
// twin of bpf/c/parse.h, for tests and for work on captures.
package frame

import "encoding/binary"

// An IPv4 packet is a view into a frame, from its IP header to its end.
type IPv4 []byte

// FindIPv4 returns the frame's packet if that is IPv4, or nil.
func FindIPv4(frame []byte) IPv4 {
	if p, ok := Parse(frame); ok && !p.V6() {
		return p.IP
	}
	return nil
}

// HeaderLength includes the options.
func (ip IPv4) HeaderLength() int { return 4 * int(ip[0]&0xf) }

// Length is the total length field.
func (ip IPv4) Length() int { return int(binary.BigEndian.Uint16(ip[2:])) }

// ID is the identification field.
func (ip IPv4) ID() uint16 { return binary.BigEndian.Uint16(ip[4:]) }

// SetID changes the identification field and recomputes the checksum.
func (ip IPv4) SetID(id uint16) {
	binary.BigEndian.PutUint16(ip[4:], id)
	ip.FixChecksum()
}

// DF is the don't-fragment bit.
func (ip IPv4) DF() bool { return ip[6]&0x40 != 0 }

// IDReserved reports a fragment, which needs its ID, or AH, which authenticates it.
func (ip IPv4) IDReserved() bool { return binary.BigEndian.Uint16(ip[6:])&0x3fff != 0 || ip[9] == 51 }

// Eligible reports whether the packet is stamped by default.
func (ip IPv4) Eligible() bool { return ip.DF() && !ip.IDReserved() }

// HeaderSum is the one's-complement sum of the header: 0xffff if it is intact.
func (ip IPv4) HeaderSum() uint16 {
	var sum uint32
	for i := 0; i < ip.HeaderLength(); i += 2 {
		sum += uint32(binary.BigEndian.Uint16(ip[i:]))
		sum = sum&0xffff + sum>>16
	}
	return uint16(sum)
}

// FixChecksum recomputes the header checksum.
func (ip IPv4) FixChecksum() {
	ip[10], ip[11] = 0, 0
	binary.BigEndian.PutUint16(ip[10:], ^ip.HeaderSum())
}

// A Flow is what the packets of one probe have in common.
type Flow struct {
	Source, Destination, Ports [4]byte
	Protocol                   byte
	DF                         bool
}

// Flow returns the packet's flow.
func (ip IPv4) Flow() Flow {
	return Flow{Source: [4]byte(ip[12:]), Destination: [4]byte(ip[16:]), Protocol: ip[9], DF: ip.DF(), Ports: ports(ip[9], ip[ip.HeaderLength():])}
}
