// Package replay passes a capture through the real XDP programs, off the network.
package replay

import (
	"fmt"

	"github.com/google/gopacket/layers"
)

const (
	// gopacket keeps a link type in a byte, which cuts this one's number down.
	cooked2Number = 276
	linkCooked2   = layers.LinkType(cooked2Number % 256)
	// Two older numbers for raw IP.
	linkRawA, linkRawB = 12, 14

	ethernetHeader = 14
	// maxFrame holds the longest IP packet behind two VLAN tags and eight MPLS labels.
	maxFrame = ethernetHeader + 8 + 32 + 65535
)

// toFrame returns a packet as the Ethernet frame that a router would have
// received, with zeros for a payload that the capture cut off. The packet's
// bytes from offset on are the frame's from ethernetHeader on. A packet too
// short for its own link header gives no frame.
func toFrame(p packet) (frame []byte, offset int, err error) {
	typeAt := -1
	switch p.link {
	case layers.LinkTypeEthernet:
		typeAt, offset = 12, ethernetHeader
	case layers.LinkTypeLinuxSLL:
		typeAt, offset = 14, 16
	case linkCooked2:
		typeAt, offset = 0, 20
	case layers.LinkTypeRaw, layers.LinkTypeIPv4, layers.LinkTypeIPv6, linkRawA, linkRawB:
	default:
		return nil, 0, fmt.Errorf("its link type is %d, and replay reads Ethernet, raw IP and Linux cooked captures", p.link)
	}
	if len(p.data) < offset {
		return nil, 0, nil
	}
	frame = make([]byte, min(ethernetHeader+p.info.Length-offset, maxFrame))
	copy(frame[ethernetHeader:], p.data[offset:])
	switch {
	case typeAt >= 0:
		copy(frame[12:ethernetHeader], p.data[typeAt:])
	case len(p.data) > 0 && p.data[0]>>4 == 6:
		frame[12], frame[13] = 0x86, 0xdd
	default:
		frame[12] = 0x08
	}
	return frame, offset, nil
}
