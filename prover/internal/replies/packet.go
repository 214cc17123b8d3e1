package replies

import (
	"encoding/binary"
	"math/rand/v2"
	"net/netip"

	"github.com/routeproof/routeproof/internal/probe/protocol"
)

const (
	udpProtocol = 17
	udpSize     = 8 + protocol.ReplySize
	packetSize4 = 20 + udpSize
	packetSize6 = 40 + udpSize
	// minTTL outlasts any real path. The range above it hides the hop count.
	minTTL = 48
)

func writeUDP(udp []byte, p *Pending, random *rand.Rand) {
	binary.BigEndian.PutUint16(udp, uint16(32768+random.IntN(32768)))
	binary.BigEndian.PutUint16(udp[2:], protocol.ReplyPort)
	binary.BigEndian.PutUint16(udp[4:], udpSize)
	copy(udp[8:], p.Payload[:])
}

// writeIPv4 lays out the IP packet of a reply. The kernel adds the header
// checksum, and the router's own address for an unspecified source. There is no
// UDP checksum, which would need that address; the payload is authenticated.
func writeIPv4(out []byte, from netip.Addr, p *Pending, random *rand.Rand) {
	source, destination := from.As4(), p.To.As4()
	clear(out)
	out[0] = 0x45
	binary.BigEndian.PutUint16(out[2:], packetSize4)
	binary.BigEndian.PutUint16(out[4:], uint16(1+random.IntN(0xffff))) // the kernel would replace zero
	out[8] = byte(minTTL + random.IntN(256-minTTL))
	out[9] = udpProtocol
	copy(out[12:], source[:])
	copy(out[16:], destination[:])
	writeUDP(out[20:], p, random)
}

// writeIPv6 needs the real source, since IPv6 requires the UDP checksum.
func writeIPv6(out []byte, from netip.Addr, p *Pending, random *rand.Rand) {
	source, destination := from.As16(), p.To.As16()
	clear(out)
	binary.BigEndian.PutUint32(out, 6<<28|1+random.Uint32N(1<<20-1))
	binary.BigEndian.PutUint16(out[4:], udpSize)
	out[6] = udpProtocol
	out[7] = byte(minTTL + random.IntN(256-minTTL))
	copy(out[8:], source[:])
	copy(out[24:], destination[:])
	writeUDP(out[40:], p, random)

	sum := uint32(udpProtocol + udpSize)
	for i := 8; i < len(out); i += 2 {
		sum += uint32(binary.BigEndian.Uint16(out[i:]))
	}
	binary.BigEndian.PutUint16(out[46:], uint16(0xffff-sum%0xffff)) // never zero, which would mean none
}
