// Package message reads and writes the framing of BGP messages: the header, the
// parts of an UPDATE, and what an OPEN offers. It leaves attributes encoded.
//
// GoBGP gives up on a whole UPDATE for a flaw in an attribute or address family that
// we have no use for, and would not give back every byte. So the walk is our own.
package message

import (
	"cmp"
	"errors"
	"net/netip"
	"slices"

	"github.com/osrg/gobgp/v4/pkg/packet/bgp"
)

// Marker begins every message.
const Marker = "\xff\xff\xff\xff\xff\xff\xff\xff\xff\xff\xff\xff\xff\xff\xff\xff"

// A Family is IPv4 or IPv6 unicast, as an index.
type Family int

// The families.
const (
	IPv4 Family = iota
	IPv6
)

// FamilyOf returns that of a prefix.
func FamilyOf(p netip.Prefix) Family {
	if p.Addr().Is4() {
		return IPv4
	}
	return IPv6
}

// ErrPrefix means that a list of prefixes cannot be read.
var ErrPrefix = errors.New("a prefix is malformed")

// A List is the prefixes of one family that an UPDATE withdraws, or announces with one next hop.
type List struct {
	Family   Family
	Announce bool
	NextHop  []byte
	// NLRI is the prefixes as BGP writes them, each after its path ID if those are in use.
	NLRI []byte
}

// Each passes on the prefixes, without host bits, up to any that is malformed.
func (l List) Each(withIDs bool, each func(id uint32, p netip.Prefix)) error {
	var id uint32
	for c := (Cursor{Data: l.NLRI}); c.More(); {
		if withIDs {
			id = c.U32()
		}
		p := c.NLRI(l.Family == IPv6)
		if c.Failed() {
			return ErrPrefix
		}
		each(id, p.Masked())
	}
	return nil
}

// An Update is the parts of an UPDATE. They share its memory.
type Update struct {
	Attributes Attributes
	// Lists are not empty, and have the withdrawals first.
	Lists []List
	// Skipped counts the lists of other address families.
	Skipped int
}

// Read takes the body of an UPDATE apart, in place of the last one.
func (u *Update) Read(body []byte) error {
	c := Cursor{Data: body}
	withdrawn := c.Bytes(c.U16())
	if u.Lists, u.Skipped = u.Lists[:0], 0; u.Attributes.Read(c.Bytes(c.U16())) != nil || c.Failed() {
		return ErrShort
	}
	u.add(List{NLRI: withdrawn})
	unreach := u.addMultiprotocol(bgp.BGP_ATTR_TYPE_MP_UNREACH_NLRI)
	u.add(List{Announce: true, NextHop: u.Attributes.Value(bgp.BGP_ATTR_TYPE_NEXT_HOP), NLRI: c.Data})
	return cmp.Or(unreach, u.addMultiprotocol(bgp.BGP_ATTR_TYPE_MP_REACH_NLRI))
}

func (u *Update) add(l List) {
	if len(l.NLRI) > 0 {
		u.Lists = append(u.Lists, l)
	}
}

func (u *Update) addMultiprotocol(kind bgp.BGPAttrType) error {
	c := Cursor{Data: u.Attributes.Value(kind)}
	if !c.More() {
		return nil
	}
	afi, safi := c.U16(), c.U8()
	l := List{Family: Family(afi - bgp.AFI_IP), Announce: kind == bgp.BGP_ATTR_TYPE_MP_REACH_NLRI}
	if l.Announce {
		l.NextHop = c.Bytes(c.U8())
		c.U8()
	}
	switch l.NLRI = c.Data; {
	case c.Failed():
		return ErrShort
	case l.Family != IPv4 && l.Family != IPv6 || safi != bgp.SAFI_UNICAST:
		u.Skipped += min(len(l.NLRI), 1)
	default:
		u.add(l)
	}
	return nil
}

// AppendUpdate writes a whole UPDATE for one list. The attributes of an announcement
// begin with its origin and its path, and do not hold the next hop.
func AppendUpdate(out []byte, l List, attributes Attributes) []byte {
	var withdrawn, announced, encoded []byte
	switch v6 := []byte{0, bgp.AFI_IP6, bgp.SAFI_UNICAST}; {
	case l.Family == IPv4 && !l.Announce:
		attributes, withdrawn = nil, l.NLRI
	case l.Family == IPv4:
		attributes, announced = slices.Concat(attributes[:2], Attributes{{Transitive, bgp.BGP_ATTR_TYPE_NEXT_HOP, l.NextHop}}, attributes[2:]), l.NLRI
	case !l.Announce:
		attributes = Attributes{{Optional, bgp.BGP_ATTR_TYPE_MP_UNREACH_NLRI, append(v6, l.NLRI...)}}
	default:
		reach := slices.Concat(v6, []byte{byte(len(l.NextHop))}, l.NextHop, []byte{0}, l.NLRI)
		attributes = append(Attributes{{Optional, bgp.BGP_ATTR_TYPE_MP_REACH_NLRI, reach}}, attributes...)
	}
	for _, a := range attributes {
		encoded = a.Append(encoded)
	}
	out = be.AppendUint16(append(out, Marker...), uint16(bgp.BGP_HEADER_LENGTH+4+len(withdrawn)+len(encoded)+len(announced)))
	out = append(be.AppendUint16(append(out, bgp.BGP_MSG_UPDATE), uint16(len(withdrawn))), withdrawn...)
	return append(append(be.AppendUint16(out, uint16(len(encoded))), encoded...), announced...)
}
