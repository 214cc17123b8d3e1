package rib

import (
	"encoding/binary"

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
	if c.Bytes(12); c.Failed() {
		return message.ErrShort
	}

	switch kind {
	case bmp.BMP_MSG_PEER_UP_NOTIFICATION:
		r.peerUp(&c, peer)
	case bmp.BMP_MSG_PEER_DOWN_NOTIFICATION:
		delete(r.addPath, peer)
		r.Events = append(r.Events, Event{Kind: PeerDown, Peer: peer})
	default:
		e := Encoding{TwoByteAS: flags&bmp.BMP_PEER_FLAG_TWO_AS != 0, AddPath: r.addPath[peer], guess: true}
		if flags&bmp.BMP_PEER_FLAG_ADJ_RIB_TYP != 0 {
			peer.View = Sent
		} else if flags&bmp.BMP_PEER_FLAG_POST_POLICY != 0 {
			peer.View = Accepted
		}
		return r.message(c.Data, peer, e)
	}
	return nil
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
