package rib

import (
	"encoding/binary"

	"github.com/osrg/gobgp/v4/pkg/packet/bgp"
	"github.com/osrg/gobgp/v4/pkg/packet/bmp"
)

// maxBMPPeers bounds what one stream can make us remember.
const maxBMPPeers = 1 << 16

// bmpMessage decodes one message of RFC 7854, RFC 8671 or RFC 9069.
func (r *Reader) bmpMessage(message []byte) error {
	kind := message[bmp.BMP_HEADER_SIZE-1]
	if kind != bmp.BMP_MSG_ROUTE_MONITORING && kind != bmp.BMP_MSG_PEER_DOWN_NOTIFICATION && kind != bmp.BMP_MSG_PEER_UP_NOTIFICATION {
		return nil
	}
	c := cursor{data: message[bmp.BMP_HEADER_SIZE:]}
	peerType, flags := uint8(c.u8()), c.u8()
	peer := Peer{Instance: binary.BigEndian.Uint64(c.bytes(8))}
	local := peerType == bmp.BMP_PEER_TYPE_LOCAL_RIB
	if local {
		flags, peer.View = 0, Chosen // its flags mean other things
	}
	if flags&bmp.BMP_PEER_FLAG_IPV6 == 0 {
		c.bytes(12)
	}
	peer.Address = c.addr(flags&bmp.BMP_PEER_FLAG_IPV6 != 0)
	r.PeerAS = c.u32()
	if c.bytes(12); c.short {
		return errShort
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
		return r.message(c.data, peer, e)
	}
	return nil
}

// peerUp notes whether the two OPENs agreed on path IDs. Where they cannot be
// read, the guess in Encoding has to do.
func (r *Reader) peerUp(c *cursor, peer Peer) {
	c.bytes(20)
	var opens [2]Capabilities
	for i := range opens {
		if len(c.data) < bgp.BGP_HEADER_LENGTH {
			return
		}
		m, err := bgp.ParseBGPMessage(c.bytes(int(binary.BigEndian.Uint16(c.data[16:]))))
		if err != nil {
			return
		}
		if open, ok := m.Body.(*bgp.BGPOpen); ok {
			opens[i] = ReadCapabilities(open)
		}
	}
	var agreed [2]bool
	for i := range agreed {
		ours, theirs := opens[0].AddPath[i], opens[1].AddPath[i]
		agreed[i] = ours&bgp.BGP_ADD_PATH_RECEIVE != 0 && theirs&bgp.BGP_ADD_PATH_SEND != 0 || peer.View == Chosen && ours != 0
	}
	if len(r.addPath) < maxBMPPeers {
		r.addPath[peer] = agreed
	}
}
