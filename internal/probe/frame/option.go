package frame

import (
	"encoding/binary"
	"slices"
)

const (
	// TagSize is what a whole tag adds to a packet: four bytes that mark it, and its own twelve.
	TagSize = 16

	mark6              = 0x1e0c
	maxTags4, maxTags6 = 2, 4
)

var mark4 = [4]byte{30, TagSize, 'r', 1}

// Tag returns whole tag i. The newest is the first.
func (p Packet) Tag(i int) []byte { return p.IP[p.TagsAt+TagSize*i+4:][:TagSize-4] }

// HasRoom reports whether the packet can take another whole tag, and stay within mtu.
func (p Packet) HasRoom(mtu int) bool {
	if p.V6() {
		return len(p.IP)+TagSize <= mtu && p.Tags < maxTags6
	}
	return len(p.IP)+TagSize <= mtu && p.Tags < maxTags4 && p.Transport == p.TagsAt+TagSize*p.Tags
}

// WithTag returns a copy of the frame that p was found in, with one more whole tag.
func (p Packet) WithTag(frame []byte, tag [TagSize - 4]byte) []byte {
	at := p.Offset + p.TagsAt
	out := slices.Concat(frame[:at], mark4[:], tag[:], frame[at:])
	ip := out[p.Offset:]
	grow := func(field []byte) { binary.BigEndian.PutUint16(field, word(field, 0)+TagSize) }
	if p.PPPoE != 0 {
		grow(out[p.PPPoE:])
	}
	if !p.V6() {
		ip[0] += TagSize / 4
		grow(ip[2:])
		IPv4(ip).FixChecksum()
		return out
	}
	grow(ip[4:])
	header, before := ip[p.TagsAt:], &ip[6]
	if p.TagsAt > ipv6Header {
		before = &ip[ipv6Header]
	}
	header[0], *before = *before, destinationOptions
	if p.Tags > 0 { // it joins the header of the others, whose first two bytes become padding
		header[0], header[TagSize], header[TagSize+1] = header[TagSize], 1, 0
	}
	header[1] = byte(2*p.Tags + 1)
	binary.BigEndian.PutUint16(header[2:], mark6)
	return out
}
