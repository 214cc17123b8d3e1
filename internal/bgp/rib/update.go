// Package rib reads unicast routes from BGP messages, MRT files and BMP streams.
package rib

import (
	"cmp"
	"fmt"
	"net/netip"

	"github.com/osrg/gobgp/v4/pkg/packet/bgp"

	"github.com/routeproof/routeproof/internal/bgp/message"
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

// A Speaker is a peer's AS number and BGP identifier.
type Speaker struct{ ASN, ID uint32 }

// An Event is one change to one peer's routes.
type Event struct {
	Kind   Kind
	Peer   Peer
	Prefix netip.Prefix
	PathID uint32
	// Speaker tells apart the BMP peers that have one link-local address, and is zero for others.
	Speaker Speaker
	// NextHop is the link-local one, where there are two.
	NextHop netip.Addr
	// OnLink is another address on the link of a link-local NextHop, if one is known: the
	// global one of the two, or either end of the session that the route came over.
	OnLink netip.Addr
	Path   Path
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

	// These are kept for their memory.
	update  message.Update
	scratch []byte
}

// route returns what the attributes say of a route, and whether they have a sound AS_PATH.
func (d *Decoder) route(list message.Attributes, peer Peer, twoByteAS bool) (e Event, hasPath bool) {
	e.Peer = peer
	if d.KeepTags {
		if small, large := list.Value(bgp.BGP_ATTR_TYPE_COMMUNITIES), list.Value(bgp.BGP_ATTR_TYPE_LARGE_COMMUNITY); len(small)+len(large) > 0 {
			e.Tags = &Tags{string(small), string(large)}
		}
	}
	var path bgp.PathAttributeAsPath
	var as4 bgp.PathAttributeAs4Path
	if path.DecodeFromBytes(d.encoded(list, bgp.BGP_ATTR_TYPE_AS_PATH), &bgp.MarshallingOption{Use2ByteAS: twoByteAS}) != nil {
		return e, false
	}
	if twoByteAS && as4.DecodeFromBytes(d.encoded(list, bgp.BGP_ATTR_TYPE_AS4_PATH)) != nil {
		as4.Value = nil
	}
	e.Path = mergePaths(path.Value, as4.Value)
	return e, true
}

// encoded returns an attribute whole, as GoBGP takes it, until the next call. One that is absent is empty.
func (d *Decoder) encoded(list message.Attributes, kind bgp.BGPAttrType) []byte {
	a := list.Find(kind)
	if a == nil {
		return nil
	}
	d.scratch = a.Append(d.scratch[:0])
	return d.scratch
}

// nextHopFrom reads a next hop, which for IPv6 may be a global and a link-local address.
// Some routers leave either one zero, or give the link-local one twice.
func nextHopFrom(field []byte) (nextHop, global netip.Addr) {
	if len(field) == 32 {
		global, _ = nextHopFrom(field[:16])
		switch local, _ := nextHopFrom(field[16:]); {
		case !local.IsLinkLocalUnicast():
			return cmp.Or(global, local), netip.Addr{}
		case global.IsLinkLocalUnicast():
			return local, netip.Addr{}
		default:
			return local, global
		}
	}
	addr, _ := netip.AddrFromSlice(field) // none, for a length that we do not know
	if addr = addr.Unmap(); !addr.IsUnspecified() {
		nextHop = addr
	}
	return nextHop, global
}

// Update decodes the body of an UPDATE. On an error it adds no event. A route
// whose AS_PATH is missing or malformed counts as withdrawn (RFC 7606).
func (d *Decoder) Update(body []byte, peer Peer, e Encoding) error {
	if err := d.update.Read(body); err != nil {
		return err
	}
	d.Skipped += d.update.Skipped
	before := len(d.Events)
	for _, l := range d.update.Lists {
		event, hasPath := Event{Peer: peer}, false
		if l.Announce {
			event, hasPath = d.route(d.update.Attributes, peer, e.TwoByteAS)
			event.NextHop, event.OnLink = nextHopFrom(l.NextHop)
		}
		if !hasPath {
			event.Kind = Withdraw
		}
		if err := d.list(l, event, e); err != nil {
			d.Events = d.Events[:before]
			return err
		}
	}
	return nil
}

func (d *Decoder) list(l message.List, event Event, e Encoding) error {
	before, withIDs := len(d.Events), e.AddPath[l.Family]
	add := func(id uint32, p netip.Prefix) {
		event.PathID, event.Prefix = id, p
		d.Events = append(d.Events, event)
	}
	if !e.guess {
		return l.Each(withIDs, add)
	}
	// Path IDs are small numbers, and no list of prefixes begins with two default routes.
	withIDs = l.NLRI[0] == 0 && (withIDs || len(l.NLRI) > 4 && l.NLRI[1] == 0)
	if l.Each(withIDs, add) == nil {
		return nil
	}
	d.Events = d.Events[:before]
	return l.Each(!withIDs, add)
}

// message decodes a whole BGP message, of which only an UPDATE has events.
func (d *Decoder) message(data []byte, peer Peer, e Encoding) error {
	c := message.Cursor{Data: data}
	c.Bytes(16)
	length, kind := c.U16(), c.U8()
	if c.Failed() || length < bgp.BGP_HEADER_LENGTH || length > len(data) {
		return fmt.Errorf("a BGP message claims %d of %d bytes", length, len(data))
	}
	if kind != bgp.BGP_MSG_UPDATE {
		return nil
	}
	return d.Update(data[bgp.BGP_HEADER_LENGTH:length], peer, e)
}
