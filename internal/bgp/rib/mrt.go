package rib

import (
	"errors"
	"net/netip"

	"github.com/osrg/gobgp/v4/pkg/packet/bgp"
	"github.com/osrg/gobgp/v4/pkg/packet/mrt"
)

// mrtRecord decodes one record of RFC 6396 or RFC 8050.
func (r *Reader) mrtRecord(record []byte) error {
	c := cursor{data: record[4:]}
	kind, subtype := mrt.MRTType(c.u16()), c.u16()
	c.u32()
	switch kind {
	case mrt.TABLE_DUMP:
		return r.tableDump(&c, subtype == bgp.AFI_IP6)
	case mrt.TABLE_DUMPv2:
		return r.tableDumpV2(&c, mrt.MRTSubTypeTableDumpv2(subtype))
	case mrt.BGP4MP_ET:
		c.u32()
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
func (r *Reader) entry(c *cursor, e Event, twoByteAS bool) error {
	a, err := readAttributes(c.bytes(c.u16()), twoByteAS)
	if c.short || err != nil {
		return errShort
	}
	e.Path, e.NextHop, e.Tags = a.path, a.nextHop, r.tags(&a)
	if reach := (cursor{data: a.reach}); len(a.reach) > 0 {
		if int(a.reach[0]) != len(a.reach)-1 {
			reach.bytes(3)
		}
		e.NextHop = nextHopFrom(reach.bytes(reach.u8()))
	}
	r.Events = append(r.Events, e)
	return nil
}

func (r *Reader) tableDump(c *cursor, v6 bool) error {
	c.u32() // view and sequence
	e := Event{Prefix: netip.PrefixFrom(c.addr(v6), c.u8()).Masked()}
	c.bytes(5) // status and time
	e.Peer.Address = c.addr(v6)
	c.u16()
	if !e.Prefix.IsValid() {
		return errors.New("a prefix is malformed")
	}
	return r.entry(c, e, true)
}

func (r *Reader) tableDumpV2(c *cursor, subtype mrt.MRTSubTypeTableDumpv2) (err error) {
	withIDs := subtype == mrt.RIB_IPV4_UNICAST_ADDPATH || subtype == mrt.RIB_IPV6_UNICAST_ADDPATH
	v6 := subtype == mrt.RIB_IPV6_UNICAST || subtype == mrt.RIB_IPV6_UNICAST_ADDPATH
	switch {
	case subtype == mrt.PEER_INDEX_TABLE:
		return r.peerIndex(c)
	case !withIDs && !v6 && subtype != mrt.RIB_IPV4_UNICAST:
		r.Skipped++
		return nil
	}
	c.u32()
	var e Event
	e.Prefix, err = c.prefix(v6)
	for n := c.u16(); n > 0 && err == nil; n-- {
		peer := c.u16()
		if c.u32(); withIDs {
			e.PathID = c.u32()
		}
		if peer >= len(r.index) {
			return errors.New("an entry names a peer that is in no peer index table")
		}
		e.Peer.Address = r.index[peer]
		err = r.entry(c, e, false)
	}
	return errors.Join(err, c.err())
}

func (r *Reader) peerIndex(c *cursor) error {
	c.u32()
	c.bytes(c.u16())
	r.index = nil
	for n := c.u16(); n > 0 && !c.short; n-- {
		kind := c.u8()
		c.u32()
		r.index = append(r.index, c.addr(kind&1 != 0))
		c.bytes(2 + kind&2)
	}
	return c.err()
}

func (r *Reader) bgp4mp(c *cursor, subtype mrt.MRTSubTypeBGP4MP) error {
	var e Encoding
	var peer Peer
	switch subtype {
	case mrt.STATE_CHANGE, mrt.MESSAGE, mrt.MESSAGE_LOCAL, mrt.MESSAGE_ADDPATH, mrt.MESSAGE_LOCAL_ADDPATH:
		e.TwoByteAS = true
		r.PeerAS = uint32(c.u16())
		c.u16()
	case mrt.STATE_CHANGE_AS4, mrt.MESSAGE_AS4, mrt.MESSAGE_AS4_LOCAL, mrt.MESSAGE_AS4_ADDPATH, mrt.MESSAGE_AS4_LOCAL_ADDPATH:
		r.PeerAS = c.u32()
		c.u32()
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
	c.u16()
	v6 := c.u16() == bgp.AFI_IP6
	peer.Address = c.addr(v6)
	c.addr(v6)
	if subtype != mrt.STATE_CHANGE && subtype != mrt.STATE_CHANGE_AS4 {
		return r.message(c.data, peer, e)
	}
	// Quagga writes a change without addresses for a peer that it has yet to reach.
	if before, after := mrt.BGPState(c.u16()), mrt.BGPState(c.u16()); !c.short && before == mrt.ESTABLISHED && after != before {
		r.Events = append(r.Events, Event{Kind: PeerDown, Peer: peer})
	}
	return nil
}
