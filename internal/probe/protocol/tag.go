package protocol

import (
	"encoding/binary"
	"net/netip"
)

// A Tag is the 96 bits that a probe spreads over six packets, or puts whole in one.
type Tag struct {
	Secret uint64
	Masked uint32 // the low 32 bits of the return address, XOR the tuple's mask
}

// Tag returns the tag that asks for a reply at addr.
func (t Tuple) Tag(addr netip.Addr) Tag {
	a := addr.As16()
	return Tag{Secret: t.Secret, Masked: binary.BigEndian.Uint32(a[12:]) ^ t.Mask}
}

// ReturnAddress unmasks a tag's address, taking any higher bits from prefix. It
// reports false for an address outside prefix, which must get no reply.
func (t Tuple) ReturnAddress(masked uint32, prefix netip.Prefix) (netip.Addr, bool) {
	a := prefix.Addr().As16()
	binary.BigEndian.PutUint32(a[12:], masked^t.Mask)
	addr := netip.AddrFrom16(a).Unmap()
	return addr, prefix.Contains(addr)
}

// Fragments returns the IP IDs or flow labels that carry the tag, in sending order.
func (t Tag) Fragments() [Fragments]uint16 {
	return [Fragments]uint16{
		uint16(t.Secret >> 48), uint16(t.Secret >> 32), uint16(t.Secret >> 16), uint16(t.Secret),
		uint16(t.Masked >> 16), uint16(t.Masked),
	}
}

// Bytes returns the tag as an option carries it whole.
func (t Tag) Bytes() (b [12]byte) {
	binary.BigEndian.PutUint64(b[:], t.Secret)
	binary.BigEndian.PutUint32(b[8:], t.Masked)
	return b
}
