package replies

import (
	"encoding/binary"
	"math/rand/v2"
	"net/netip"

	"github.com/routeproof/routeproof/internal/protocol"
)

const (
	packetSize = 20 + 8 + protocol.ReplySize
	// minTTL outlasts any real path. The range above it hides the hop count.
	minTTL = 48
)

// writePacket lays out the IP packet of a reply. The kernel adds the header
// checksum, and the router's own address for an unspecified source. There is no
// UDP checksum, which would need that address; the payload is authenticated.
func writePacket(out []byte, from netip.Addr, p *Pending, random *rand.Rand) {
	source, destination := from.As4(), p.To.As4()
	clear(out)
	out[0] = 0x45
	binary.BigEndian.PutUint16(out[2:], packetSize)
	binary.BigEndian.PutUint16(out[4:], uint16(1+random.IntN(0xffff))) // the kernel would replace zero
	out[8] = byte(minTTL + random.IntN(256-minTTL))
	out[9] = 17
	copy(out[12:], source[:])
	copy(out[16:], destination[:])

	udp := out[20:]
	binary.BigEndian.PutUint16(udp, uint16(32768+random.IntN(32768)))
	binary.BigEndian.PutUint16(udp[2:], protocol.ReplyPort)
	binary.BigEndian.PutUint16(udp[4:], packetSize-20)
	copy(udp[8:], p.Payload[:])
}
