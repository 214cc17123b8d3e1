package rib

import (
	"cmp"
	"errors"
	"net/netip"

	"github.com/osrg/gobgp/v4/pkg/packet/bgp"
	"github.com/osrg/gobgp/v4/pkg/packet/mrt"

	"github.com/routeproof/routeproof/internal/bgp/message"
)

// mrtRecord decodes one record of RFC 6396 or RFC 8050.
func (r *Reader) mrtRecord(record []byte) error {
	c := message.Cursor{Data: record[4:]}
	kind, subtype := mrt.MRTType(c.U16()), c.U16()
	c.U32()
	switch kind {
	case mrt.TABLE_DUMP:
		return r.tableDump(&c, subtype == bgp.AFI_IP6)
	case mrt.TABLE_DUMPv2:
		return r.tableDumpV2(&c, mrt.MRTSubTypeTableDumpv2(subtype))
	case mrt.BGP4MP_ET:
		c.U32()
		fallthrough
	case mrt.BGP4MP:
		return r.bgp4mp(&c, mrt.MRTSubTypeBGP4MP(subtype))
	default:
		r.Skipped++
		return nil
	}
}

// entry adds a table entry. Its MP_REACH_NLRI should hold only the next hop, but
// some writers keep the whole attribute.
func (r *Reader) entry(c *message.Cursor, e Event, twoByteAS bool) error {
	list := &r.update.Attributes
	if list.Read(c.Bytes(c.U16())) != nil || c.Failed() {
		return message.ErrShort
	}
	route, _ := r.route(*list, e.Peer, twoByteAS)
	e.Path, e.Tags = route.Path, route.Tags
	e.NextHop, e.OnLink = nextHopFrom(list.Value(bgp.BGP_ATTR_TYPE_NEXT_HOP))
	if reach := (message.Cursor{Data: list.Value(bgp.BGP_ATTR_TYPE_MP_REACH_NLRI)}); reach.More() {
		if int(reach.Data[0]) != len(reach.Data)-1 {
			reach.Bytes(3)
		}
		e.NextHop, e.OnLink = nextHopFrom(reach.Bytes(reach.U8()))
	}
	r.Events = append(r.Events, e)
	return nil
}

func (r *Reader) tableDump(c *message.Cursor, v6 bool) error {
	c.U32() // view and sequence
	e := Event{Prefix: netip.PrefixFrom(c.Addr(v6), c.U8()).Masked()}
	c.Bytes(5) // status and time
	e.Peer.Address = c.Addr(v6)
	c.U16()
	if !e.Prefix.IsValid() {
		return message.ErrPrefix
	}
	return r.entry(c, e, true)
}

func (r *Reader) tableDumpV2(c *message.Cursor, subtype mrt.MRTSubTypeTableDumpv2) (err error) {
	withIDs := subtype == mrt.RIB_IPV4_UNICAST_ADDPATH || subtype == mrt.RIB_IPV6_UNICAST_ADDPATH
	v6 := subtype == mrt.RIB_IPV6_UNICAST || subtype == mrt.RIB_IPV6_UNICAST_ADDPATH
	switch {
	case subtype == mrt.PEER_INDEX_TABLE:
		return r.peerIndex(c)
	case !withIDs && !v6 && subtype != mrt.RIB_IPV4_UNICAST:
		r.Skipped++
		return nil
	}
	c.U32()
	e := Event{Prefix: c.NLRI(v6).Masked()}
	if c.Failed() {
		return message.ErrPrefix
	}
	for n := c.U16(); n > 0 && err == nil; n-- {
		peer := c.U16()
		if c.U32(); withIDs {
			e.PathID = c.U32()
		}
		if peer >= len(r.index) {
			return errors.New("an entry names a peer that is in no peer index table")
		}
		e.Peer.Address = r.index[peer]
		err = r.entry(c, e, false)
	}
	return cmp.Or(err, short(c))
}

func (r *Reader) peerIndex(c *message.Cursor) error {
	c.U32()
	c.Bytes(c.U16())
	r.index = nil
	for n := c.U16(); n > 0 && !c.Failed(); n-- {
		kind := c.U8()
		c.U32()
		r.index = append(r.index, c.Addr(kind&1 != 0))
		c.Bytes(2 + kind&2)
	}
	return short(c)
}

func (r *Reader) bgp4mp(c *message.Cursor, subtype mrt.MRTSubTypeBGP4MP) error {
	var e Encoding
	var peer Peer
	switch subtype {
	case mrt.STATE_CHANGE, mrt.MESSAGE, mrt.MESSAGE_LOCAL, mrt.MESSAGE_ADDPATH, mrt.MESSAGE_LOCAL_ADDPATH:
		e.TwoByteAS = true
		r.PeerAS = uint32(c.U16())
		c.U16()
	case mrt.STATE_CHANGE_AS4, mrt.MESSAGE_AS4, mrt.MESSAGE_AS4_LOCAL, mrt.MESSAGE_AS4_ADDPATH, mrt.MESSAGE_AS4_LOCAL_ADDPATH:
		r.PeerAS = c.U32()
		c.U32()
	default:
		r.Skipped++
		return nil
	}
	switch subtype {
	case mrt.MESSAGE_LOCAL, mrt.MESSAGE_AS4_LOCAL, mrt.MESSAGE_LOCAL_ADDPATH, mrt.MESSAGE_AS4_LOCAL_ADDPATH:
		peer.View = Sent
	default:
	}
	e.AddPath = [2]bool{subtype >= mrt.MESSAGE_ADDPATH, subtype >= mrt.MESSAGE_ADDPATH}
	c.U16()
	v6 := c.U16() == bgp.AFI_IP6
	peer.Address = c.Addr(v6)
	c.Addr(v6)
	if subtype != mrt.STATE_CHANGE && subtype != mrt.STATE_CHANGE_AS4 {
		return r.message(c.Data, peer, e)
	}
	// Quagga writes a change without addresses for a peer that it has yet to reach.
	if before, after := mrt.BGPState(c.U16()), mrt.BGPState(c.U16()); !c.Failed() && before == mrt.ESTABLISHED && after != before {
		r.Events = append(r.Events, Event{Kind: PeerDown, Peer: peer})
	}
	return nil
}

func short(c *message.Cursor) error {
	if c.Failed() {
		return message.ErrShort
	}
	return nil
}
