package rib

import (
	"cmp"
	"encoding/binary"
	"net/netip"

	"github.com/osrg/gobgp/v4/pkg/packet/bgp"
	"github.com/osrg/gobgp/v4/pkg/packet/bmp"

	"github.com/routeproof/routeproof/internal/bgp/message"
)

// maxBMPPeers bounds what one stream can make us remember.
const maxBMPPeers = 1 << 16

// bmpMessage decodes one message of RFC 7854, RFC 8671 or RFC 9069.
func (r *Reader) bmpMessage(data []byte) error {
	kind := data[bmp.BMP_HEADER_SIZE-1]
	if kind != bmp.BMP_MSG_ROUTE_MONITORING && kind != bmp.BMP_MSG_PEER_DOWN_NOTIFICATION && kind != bmp.BMP_MSG_PEER_UP_NOTIFICATION {
		return nil
	}
	c := message.Cursor{Data: data[bmp.BMP_HEADER_SIZE:]}
	peerType, flags := uint8(c.U8()), c.U8()
	peer := Peer{Instance: binary.BigEndian.Uint64(c.Bytes(8))}
	local := peerType == bmp.BMP_PEER_TYPE_LOCAL_RIB
	if local {
		flags, peer.View = 0, Chosen // its flags mean other things
	}
	if flags&bmp.BMP_PEER_FLAG_IPV6 == 0 {
		c.Bytes(12)
	}
	peer.Address = c.Addr(flags&bmp.BMP_PEER_FLAG_IPV6 != 0)
	r.PeerAS = c.U32()
	speaker := Speaker{r.PeerAS, c.U32()}
	if c.Bytes(8); c.Failed() {
		return message.ErrShort
	}
	if !peer.Address.IsLinkLocalUnicast() {
		speaker = Speaker{}
	}

	switch kind {
	case bmp.BMP_MSG_PEER_UP_NOTIFICATION:
		r.noteLocalAddress(c, session{peer.Address, speaker})
		r.peerUp(&c, peer)
	case bmp.BMP_MSG_PEER_DOWN_NOTIFICATION:
		delete(r.addPath, peer)
		delete(r.local, session{peer.Address, speaker})
		r.Events = append(r.Events, Event{Kind: PeerDown, Peer: peer, Speaker: speaker})
	default:
		e := Encoding{TwoByteAS: flags&bmp.BMP_PEER_FLAG_TWO_AS != 0, AddPath: r.addPath[peer], guess: true}
		if flags&bmp.BMP_PEER_FLAG_ADJ_RIB_TYP != 0 {
			peer.View = Sent
		} else if flags&bmp.BMP_PEER_FLAG_POST_POLICY != 0 {
			peer.View = Accepted
		}
		before, local := len(r.Events), r.local[session{peer.Address, speaker}]
		err := r.message(c.Data, peer, e)
		for i := before; i < len(r.Events); i++ {
			r.Events[i].Speaker = speaker
			r.Events[i].completeNextHop(local)
		}
		return err
	}
	return nil
}

// A session is one with a link-local peer.
type session struct {
	address netip.Addr
	Speaker
}

// noteLocalAddress takes the router's own end of a session from its Peer Up. Of
// two sessions that look the same, no route says which it came over.
func (r *Reader) noteLocalAddress(c message.Cursor, s session) {
	local := c.Addr(true)
	if other, twice := r.local[s]; twice && other != local {
		r.local[s] = netip.Addr{}
	} else if s.address.IsLinkLocalUnicast() && local.IsLinkLocalUnicast() && len(r.local) < maxBMPPeers {
		r.local[s] = local
	}
}

// completeNextHop takes from the session's addresses what a received route's next hop does not say.
func (e *Event) completeNextHop(local netip.Addr) {
	peer := e.Peer.Address
	if e.Kind != Announce || e.Peer.View > Accepted || peer.IsUnspecified() {
		return
	}
	if e.NextHop = cmp.Or(e.NextHop, peer); e.NextHop.IsLinkLocalUnicast() && peer.IsLinkLocalUnicast() {
		e.OnLink = cmp.Or(local, e.OnLink)
	} else if e.NextHop.IsLinkLocalUnicast() {
		e.OnLink = cmp.Or(e.OnLink, peer)
	}
}

// peerUp notes whether the two OPENs agreed on path IDs. Where they cannot be
// read, the guess in Encoding has to do.
func (r *Reader) peerUp(c *message.Cursor, peer Peer) {
	c.Bytes(20)
	var opens [2]message.Capabilities
	for i := range opens {
		if len(c.Data) < bgp.BGP_HEADER_LENGTH {
			return
		}
		m, err := bgp.ParseBGPMessage(c.Bytes(int(binary.BigEndian.Uint16(c.Data[16:]))))
		if err != nil {
			return
		}
		if open, ok := m.Body.(*bgp.BGPOpen); ok {
			opens[i] = message.ReadCapabilities(open)
		}
	}
	var agreed [2]bool
	for i := range agreed {
		ours, theirs := opens[0].AddPath[i], opens[1].AddPath[i]
		agreed[i] = message.SendsIDs(theirs, ours) || peer.View == Chosen && ours != 0
	}
	if len(r.addPath) < maxBMPPeers {
		r.addPath[peer] = agreed
	}
}
