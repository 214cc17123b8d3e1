package route

import (
	"cmp"
	"encoding/binary"
	"errors"
	"fmt"
	"slices"

	"github.com/osrg/gobgp/v4/pkg/packet/bgp"

	"github.com/routeproof/routeproof/internal/bgp/message"
)

var be = binary.BigEndian

// onlyToCustomer is the attribute of RFC 9234.
const onlyToCustomer = 35

// staysHome reports an attribute that has no place between two members, or that a Route holds elsewhere.
func staysHome(a message.Attribute) bool {
	switch a.Type {
	case bgp.BGP_ATTR_TYPE_NEXT_HOP, bgp.BGP_ATTR_TYPE_MP_REACH_NLRI, bgp.BGP_ATTR_TYPE_MP_UNREACH_NLRI, bgp.BGP_ATTR_TYPE_LOCAL_PREF,
		bgp.BGP_ATTR_TYPE_ORIGINATOR_ID, bgp.BGP_ATTR_TYPE_CLUSTER_LIST, bgp.BGP_ATTR_TYPE_AS4_PATH, bgp.BGP_ATTR_TYPE_AS4_AGGREGATOR:
		return true
	default:
		return false
	}
}

// tidy keeps the first attribute of each type that travels, in order of type.
func tidy(list []message.Attribute) []message.Attribute {
	list = slices.DeleteFunc(slices.Clone(list), staysHome)
	slices.SortStableFunc(list, func(a, b message.Attribute) int { return cmp.Compare(a.Type, b.Type) })
	return slices.CompactFunc(list, func(a, b message.Attribute) bool { return a.Type == b.Type })
}

// A form is the flags of a known attribute, and its length: exact, or a multiple of unit.
type form struct {
	flags       byte
	exact, unit int
}

var forms = map[bgp.BGPAttrType]form{
	bgp.BGP_ATTR_TYPE_ORIGIN:                   {flags: message.Transitive, exact: 1},
	bgp.BGP_ATTR_TYPE_AS_PATH:                  {flags: message.Transitive, unit: 2},
	bgp.BGP_ATTR_TYPE_MULTI_EXIT_DISC:          {flags: message.Optional, exact: 4},
	bgp.BGP_ATTR_TYPE_ATOMIC_AGGREGATE:         {flags: message.Transitive},
	bgp.BGP_ATTR_TYPE_AGGREGATOR:               {flags: message.Optional | message.Transitive, exact: 8},
	bgp.BGP_ATTR_TYPE_COMMUNITIES:              {flags: message.Optional | message.Transitive, unit: 4},
	bgp.BGP_ATTR_TYPE_EXTENDED_COMMUNITIES:     {flags: message.Optional | message.Transitive, unit: 8},
	bgp.BGP_ATTR_TYPE_IP6_EXTENDED_COMMUNITIES: {flags: message.Optional | message.Transitive, unit: 20},
	bgp.BGP_ATTR_TYPE_LARGE_COMMUNITY:          {flags: message.Optional | message.Transitive, unit: 12},
	onlyToCustomer:                             {flags: message.Optional | message.Transitive, exact: 4},
}

// check refuses what could make a router end its session. Other optional attributes pass, as RFC 7947 asks.
func check(a message.Attribute) error {
	f, known := forms[a.Type]
	n, class := len(a.Value), a.Flags&(message.Optional|message.Transitive)
	switch {
	case a.Type == 0:
		return errors.New("attribute 0 is reserved")
	case a.Flags&message.Partial != 0 && class != message.Optional|message.Transitive, known && class != f.flags, !known && class&message.Optional == 0:
		return fmt.Errorf("attribute %d has the wrong flags", a.Type)
	case known && (f.unit == 0 && n != f.exact || f.unit > 0 && (n == 0 || n%f.unit != 0)):
		return fmt.Errorf("attribute %d has the wrong length", a.Type)
	case a.Type == bgp.BGP_ATTR_TYPE_ORIGIN && a.Value[0] > bgp.BGP_ORIGIN_ATTR_TYPE_INCOMPLETE:
		return errors.New("the origin is unknown")
	}
	return nil
}

// pathLength checks an AS_PATH of 4-byte numbers, and counts it as the decision process does.
func pathLength(value []byte) (length int, err error) {
	c := message.Cursor{Data: value}
	for c.More() {
		kind, n := c.U8(), c.U8()
		switch {
		case n > 0 && kind == bgp.BGP_ASPATH_ATTR_TYPE_SEQ:
			length += n
		case n > 0 && kind == bgp.BGP_ASPATH_ATTR_TYPE_SET && length > 0:
			length++
		default:
			c.Fail()
		}
		for range n {
			if c.U32() == 0 {
				c.Fail()
			}
		}
	}
	if c.Err("") != nil || length == 0 {
		return 0, errors.New("the AS path is missing or malformed, or holds AS 0 or a confederation")
	}
	return length, nil
}
