package message

import "github.com/osrg/gobgp/v4/pkg/packet/bgp"

// The flags of an attribute.
const (
	Optional   = 0x80
	Transitive = 0x40
	Partial    = 0x20
	extended   = 0x10
)

// An Attribute is a path attribute, not decoded.
type Attribute struct {
	Flags byte
	Type  bgp.BGPAttrType
	Value []byte
}

// Append encodes the attribute, with the shorter length field where it fits.
func (a Attribute) Append(out []byte) []byte {
	flags := a.Flags & (Optional | Transitive | Partial)
	if len(a.Value) > 255 {
		return append(be.AppendUint16(append(out, flags|extended, byte(a.Type)), uint16(len(a.Value))), a.Value...)
	}
	return append(append(out, flags, byte(a.Type), byte(len(a.Value))), a.Value...)
}

// Attributes are those of one route, in the order that they came.
type Attributes []Attribute

// Read lists the attributes in data, in place of the last ones.
func (list *Attributes) Read(data []byte) error {
	*list = (*list)[:0]
	for c := (Cursor{Data: data}); c.More(); {
		flags, kind, length := c.U8(), c.U8(), c.U8()
		if flags&extended != 0 {
			length = length<<8 | c.U8()
		}
		if *list = append(*list, Attribute{byte(flags), bgp.BGPAttrType(kind), c.Bytes(length)}); c.Failed() {
			return ErrShort
		}
	}
	return nil
}

// Find returns the first attribute of a type, which is the one that counts (RFC 7606), or nil.
func (list Attributes) Find(kind bgp.BGPAttrType) *Attribute {
	for i := range list {
		if list[i].Type == kind {
			return &list[i]
		}
	}
	return nil
}

// Value is that of the attribute which Find returns, or nil.
func (list Attributes) Value(kind bgp.BGPAttrType) []byte {
	if a := list.Find(kind); a != nil {
		return a.Value
	}
	return nil
}

// Plain returns the attributes of a route that has only an AS_PATH and communities, all as on the wire.
func Plain(path, communities, large []byte) Attributes {
	list := Attributes{{Transitive, bgp.BGP_ATTR_TYPE_ORIGIN, []byte{bgp.BGP_ORIGIN_ATTR_TYPE_IGP}}, {Transitive, bgp.BGP_ATTR_TYPE_AS_PATH, path}}
	if len(communities) > 0 {
		list = append(list, Attribute{Optional | Transitive, bgp.BGP_ATTR_TYPE_COMMUNITIES, communities})
	}
	if len(large) > 0 {
		list = append(list, Attribute{Optional | Transitive, bgp.BGP_ATTR_TYPE_LARGE_COMMUNITY, large})
	}
	return list
}
