package speaker

import (
	"encoding/binary"
	"errors"
	"net/netip"
	"slices"

	"github.com/osrg/gobgp/v4/pkg/packet/bgp"

	"github.com/routeproof/routeproof/internal/exchange/route"
	"github.com/routeproof/routeproof/internal/exchange/wire"
)

var be = binary.BigEndian

// An Update announces a route, or without one withdraws it.
type Update struct {
	Prefix netip.Prefix
	// ID is for ADD-PATH.
	ID    uint32
	Route *route.Route
	// Flaw says why an announcement counts as a withdrawal (RFC 7606).
	Flaw error
}

func valueOf(attributes []route.Attribute, kind bgp.BGPAttrType) []byte {
	if i := slices.IndexFunc(attributes, func(a route.Attribute) bool { return a.Type == kind }); i >= 0 {
		return attributes[i].Value
	}
	return nil
}

// decodeUpdate fails only if the prefixes cannot be told. The results share no memory with body.
func decodeUpdate(body []byte, withIDs [2]bool) (updates []Update, err error) {
	c := wire.Cursor{Data: body}
	withdrawn, encoded := c.Bytes(c.U16()), c.Bytes(c.U16())
	announced := c.Bytes(len(c.Data))
	attributes, err := route.Split(encoded)
	if err = errors.Join(err, c.Err("its lengths disagree")); err != nil {
		return nil, err
	}
	list := func(data []byte, family int, announce bool, nextHop []byte) {
		var u Update
		if announce && len(data) > 0 {
			if u.Route, u.Flaw = route.New(nextHop, attributes); u.Flaw == nil && u.Route.NextHop().Is4() != (family == 0) {
				u.Route, u.Flaw = nil, errors.New("the next hop is of the other family")
			}
		}
		c := wire.Cursor{Data: data}
		for c.More() {
			if withIDs[family] {
				u.ID = c.U32()
			}
			u.Prefix = c.NLRI(family == 1).Masked()
			updates = append(updates, u)
		}
		err = errors.Join(err, c.Err("a prefix"))
	}
	multiprotocol := func(kind bgp.BGPAttrType) {
		c := wire.Cursor{Data: valueOf(attributes, kind)}
		if !c.More() {
			return
		}
		family := slices.Index(families[:], bgp.NewFamily(uint16(c.U16()), uint8(c.U8())))
		var nextHop []byte
		if kind == bgp.BGP_ATTR_TYPE_MP_REACH_NLRI {
			nextHop = c.Bytes(c.U8())
			c.U8()
		}
		if prefixes := c.Bytes(len(c.Data)); family >= 0 {
			list(prefixes, family, kind == bgp.BGP_ATTR_TYPE_MP_REACH_NLRI, nextHop)
		}
		err = errors.Join(err, c.Err("a multiprotocol attribute"))
	}
	list(withdrawn, 0, false, nil)
	multiprotocol(bgp.BGP_ATTR_TYPE_MP_UNREACH_NLRI)
	list(announced, 0, true, valueOf(attributes, bgp.BGP_ATTR_TYPE_NEXT_HOP))
	multiprotocol(bgp.BGP_ATTR_TYPE_MP_REACH_NLRI)
	return updates, err
}

func (u Update) appendMessage(out []byte, withID bool) []byte {
	var prefix, withdrawn, announced, encoded []byte
	if withID {
		prefix = be.AppendUint32(prefix, u.ID)
	}
	prefix = wire.AppendNLRI(prefix, u.Prefix)
	v6 := []byte{0, bgp.AFI_IP6, bgp.SAFI_UNICAST}
	var attributes []route.Attribute
	switch is4 := u.Prefix.Addr().Is4(); {
	case u.Route == nil && is4:
		withdrawn = prefix
	case u.Route == nil:
		attributes = []route.Attribute{{Flags: route.Optional, Type: bgp.BGP_ATTR_TYPE_MP_UNREACH_NLRI, Value: append(v6, prefix...)}}
	case is4:
		// Every route begins with its origin and its path.
		hop := route.Attribute{Flags: route.Transitive, Type: bgp.BGP_ATTR_TYPE_NEXT_HOP, Value: u.Route.NextHopField()}
		attributes, announced = slices.Insert(u.Route.Attributes(), 2, hop), prefix
	default:
		hop := u.Route.NextHopField()
		reach := route.Attribute{Flags: route.Optional, Type: bgp.BGP_ATTR_TYPE_MP_REACH_NLRI, Value: slices.Concat(v6, []byte{byte(len(hop))}, hop, []byte{0}, prefix)}
		attributes = slices.Insert(u.Route.Attributes(), 0, reach)
	}
	for _, a := range attributes {
		encoded = a.Append(encoded)
	}
	out = be.AppendUint16(append(out, marker...), uint16(bgp.BGP_HEADER_LENGTH+4+len(withdrawn)+len(encoded)+len(announced)))
	out = append(be.AppendUint16(append(out, bgp.BGP_MSG_UPDATE), uint16(len(withdrawn))), withdrawn...)
	return append(append(be.AppendUint16(out, uint16(len(encoded))), encoded...), announced...)
}
