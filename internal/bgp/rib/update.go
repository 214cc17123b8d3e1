// Package rib reads unicast routes from BGP messages, MRT files and BMP streams.
//
// GoBGP decodes headers, capabilities, paths and prefixes. The walk over an
// UPDATE's attributes is our own, because GoBGP's gives up on the whole message
// for a flaw in an attribute or address family that we have no use for.
package rib

import (
	"encoding/binary"
	"errors"
	"fmt"
	"net/netip"

	"github.com/osrg/gobgp/v4/pkg/packet/bgp"
)

// A Kind is what an Event does.
type Kind uint8

// The kinds.
const (
	Announce Kind = iota
	Withdraw
	PeerDown // every route of the peer's address is gone
)

// A View is one of the tables that BMP can show for a peer.
type View uint8

// The views.
const (
	Received View = iota
	Accepted
	Chosen // the Loc-RIB
	Sent
)

// A Peer is where a route came from.
type Peer struct {
	Address  netip.Addr
	View     View
	Instance uint64 // the route distinguisher of a VRF, or zero
}

// An Event is one change to one peer's routes.
type Event struct {
	Kind   Kind
	Peer   Peer
	Prefix netip.Prefix
	PathID uint32
	// NextHop is the link-local one, where there are two.
	NextHop netip.Addr
	Path    Path
	// Tags is set for a route with communities, if the Decoder keeps them.
	Tags *Tags
}

// Tags are the values of the COMMUNITIES and LARGE_COMMUNITY attributes, as on the wire.
type Tags struct{ Communities, Large string }

// An Encoding is how a peer writes its UPDATEs.
type Encoding struct {
	TwoByteAS bool
	// AddPath is for IPv4 and IPv6 unicast.
	AddPath [2]bool
	// guess lets the bytes overrule AddPath. Over BMP, some routers leave out
	// path IDs that they negotiated, and some add ones that they did not.
	guess bool
}

// A Decoder collects the events of some messages.
type Decoder struct {
	Events []Event
	// Skipped counts the updates and table records of other address families.
	Skipped int
	// KeepTags gives events their communities.
	KeepTags bool
	// PeerAS is the AS of the peer in the last BGP4MP record or BMP message.
	PeerAS uint32
}

var errShort = errors.New("a length runs past the end of its record")

// A cursor reads fields. Past the end it yields zeros, and sets short.
type cursor struct {
	data  []byte
	short bool
}

var zeros [16]byte

func (c *cursor) bytes(n int) []byte {
	if n > len(c.data) {
		c.data, c.short = nil, true
		return zeros[:min(n, len(zeros))]
	}
	field := c.data[:n]
	c.data = c.data[n:]
	return field
}

func (c *cursor) u8() int     { return int(c.bytes(1)[0]) }
func (c *cursor) u16() int    { return int(binary.BigEndian.Uint16(c.bytes(2))) }
func (c *cursor) u32() uint32 { return binary.BigEndian.Uint32(c.bytes(4)) }

func (c *cursor) addr(v6 bool) netip.Addr {
	if v6 {
		return netip.AddrFrom16([16]byte(c.bytes(16)))
	}
	return netip.AddrFrom4([4]byte(c.bytes(4)))
}

func (c *cursor) err() error {
	if c.short {
		return errShort
	}
	return nil
}

func (c *cursor) prefix(v6 bool) (netip.Prefix, error) {
	family := bgp.RF_IPv4_UC
	if v6 {
		family = bgp.RF_IPv6_UC
	}
	nlri, err := bgp.NLRIFromSlice(family, c.data)
	p, ok := nlri.(*bgp.IPAddrPrefix)
	if err != nil || !ok || !p.Prefix.IsValid() {
		return netip.Prefix{}, errors.New("a prefix is malformed")
	}
	c.bytes(p.Len())
	return p.Prefix.Masked(), c.err()
}

// attributes are those of an UPDATE or a table entry that we use.
type attributes struct {
	path           Path
	hasPath        bool
	nextHop        netip.Addr
	reach, unreach []byte
	small, large   []byte // communities
}

func (d *Decoder) tags(a *attributes) *Tags {
	if !d.KeepTags || len(a.small)+len(a.large) == 0 {
		return nil
	}
	return &Tags{string(a.small), string(a.large)}
}

func readAttributes(data []byte, twoByteAS bool) (a attributes, err error) {
	var path bgp.PathAttributeAsPath
	var as4 bgp.PathAttributeAs4Path
	for c := (cursor{data: data}); len(c.data) > 0; {
		whole := c.data
		flags, kind, length := c.u8(), bgp.BGPAttrType(c.u8()), c.u8()
		if bgp.BGPAttrFlag(flags)&bgp.BGP_ATTR_FLAG_EXTENDED_LENGTH != 0 {
			length = length<<8 | c.u8()
		}
		value := c.bytes(length)
		if c.short {
			return a, errShort
		}
		switch kind {
		case bgp.BGP_ATTR_TYPE_AS_PATH:
			path.Value = nil
			a.hasPath = path.DecodeFromBytes(whole, &bgp.MarshallingOption{Use2ByteAS: twoByteAS}) == nil
		case bgp.BGP_ATTR_TYPE_AS4_PATH:
			if as4.Value = nil; !twoByteAS || as4.DecodeFromBytes(whole) != nil {
				as4.Value = nil
			}
		case bgp.BGP_ATTR_TYPE_NEXT_HOP:
			a.nextHop, _ = netip.AddrFromSlice(value)
		case bgp.BGP_ATTR_TYPE_MP_REACH_NLRI:
			a.reach = value
		case bgp.BGP_ATTR_TYPE_MP_UNREACH_NLRI:
			a.unreach = value
		case bgp.BGP_ATTR_TYPE_COMMUNITIES:
			a.small = value
		case bgp.BGP_ATTR_TYPE_LARGE_COMMUNITY:
			a.large = value
		default:
		}
	}
	if a.hasPath {
		a.path = mergePaths(path.Value, as4.Value)
	}
	return a, nil
}

func nextHopFrom(field []byte) netip.Addr {
	if len(field) == 32 {
		field = field[16:]
	}
	addr, _ := netip.AddrFromSlice(field) // none, for a length that we do not know
	return addr.Unmap()
}

// Update decodes the body of an UPDATE. On an error it adds no event. A route
// whose AS_PATH is missing or malformed counts as withdrawn (RFC 7606).
func (d *Decoder) Update(body []byte, peer Peer, e Encoding) (err error) {
	defer func(before int) {
		if err != nil {
			d.Events = d.Events[:before]
		}
	}(len(d.Events))
	c := cursor{data: body}
	withdrawn := c.bytes(c.u16())
	a, err := readAttributes(c.bytes(c.u16()), e.TwoByteAS)
	if c.short || err != nil {
		return errShort
	}
	gone := Event{Kind: Withdraw, Peer: peer}
	route := Event{Peer: peer, Path: a.path, NextHop: a.nextHop, Tags: d.tags(&a)}
	if !a.hasPath {
		route.Kind = Withdraw
	}
	return errors.Join(
		d.prefixes(withdrawn, false, gone, e), d.multiprotocol(a.unreach, false, gone, e),
		d.prefixes(c.data, false, route, e), d.multiprotocol(a.reach, true, route, e),
	)
}

func (d *Decoder) multiprotocol(attribute []byte, reach bool, event Event, e Encoding) error {
	if attribute == nil {
		return nil
	}
	c := cursor{data: attribute}
	afi, safi := c.u16(), c.u8()
	if reach {
		event.NextHop = nextHopFrom(c.bytes(c.u8()))
		c.u8()
	}
	if c.short {
		return errShort
	}
	if afi != bgp.AFI_IP && afi != bgp.AFI_IP6 || safi != bgp.SAFI_UNICAST {
		d.Skipped += min(len(c.data), 1)
		return nil
	}
	return d.prefixes(c.data, afi == bgp.AFI_IP6, event, e)
}

func (d *Decoder) prefixes(list []byte, v6 bool, event Event, e Encoding) error {
	withIDs := e.AddPath[0] && !v6 || e.AddPath[1] && v6
	if !e.guess || len(list) == 0 {
		return d.list(list, v6, event, withIDs)
	}
	// Path IDs are small numbers, and no list of prefixes begins with two default routes.
	withIDs = list[0] == 0 && (withIDs || len(list) > 4 && list[1] == 0)
	before := len(d.Events)
	if d.list(list, v6, event, withIDs) == nil {
		return nil
	}
	d.Events = d.Events[:before]
	return d.list(list, v6, event, !withIDs)
}

func (d *Decoder) list(list []byte, v6 bool, event Event, withIDs bool) (err error) {
	for c := (cursor{data: list}); len(c.data) > 0; d.Events = append(d.Events, event) {
		if withIDs {
			event.PathID = c.u32()
		}
		if event.Prefix, err = c.prefix(v6); err != nil {
			return err
		}
	}
	return nil
}

// message decodes a whole BGP message, of which only an UPDATE has events.
func (d *Decoder) message(data []byte, peer Peer, e Encoding) error {
	c := cursor{data: data}
	c.bytes(16)
	length, kind := c.u16(), c.u8()
	if c.short || length < bgp.BGP_HEADER_LENGTH || length > len(data) {
		return fmt.Errorf("a BGP message claims %d of %d bytes", length, len(data))
	}
	if kind != bgp.BGP_MSG_UPDATE {
		return nil
	}
	return d.Update(data[bgp.BGP_HEADER_LENGTH:length], peer, e)
}

// Capabilities are what an OPEN says of the encoding.
type Capabilities struct {
	// ASN is the speaker's, from the 4-byte capability if it has that.
	ASN        uint32
	FourByteAS bool
	AddPath    [2]bgp.BGPAddPathMode
}

// ReadCapabilities reads an OPEN.
func ReadCapabilities(open *bgp.BGPOpen) Capabilities {
	c := Capabilities{ASN: uint32(open.MyAS)}
	for _, parameter := range open.OptParams {
		list, ok := parameter.(*bgp.OptionParameterCapability)
		for i := 0; ok && i < len(list.Capability); i++ {
			switch capability := list.Capability[i].(type) {
			case *bgp.CapFourOctetASNumber:
				c.ASN, c.FourByteAS = capability.CapValue, true
			case *bgp.CapAddPath:
				for _, t := range capability.Tuples {
					if t.Family == bgp.RF_IPv4_UC || t.Family == bgp.RF_IPv6_UC {
						c.AddPath[t.Family.Afi()-1] = t.Mode
					}
				}
			}
		}
	}
	return c
}
