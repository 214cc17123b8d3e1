package frame

import (
	"net/netip"

	"github.com/google/gopacket"
	"github.com/google/gopacket/layers"
)

// UDP returns an Ethernet frame with a UDP datagram of size bytes, counted from
// the IP header. In IPv4, DF is set.
func UDP(from, to netip.AddrPort, size int) []byte {
	var ip interface {
		gopacket.NetworkLayer
		gopacket.SerializableLayer
	}
	ethernet := &layers.Ethernet{SrcMAC: []byte{2, 0, 0, 0, 0, 1}, DstMAC: []byte{2, 0, 0, 0, 0, 2}}
	if source, destination := from.Addr().AsSlice(), to.Addr().AsSlice(); to.Addr().Is4() {
		ip = &layers.IPv4{Version: 4, TTL: 64, Flags: layers.IPv4DontFragment, Protocol: layers.IPProtocolUDP, SrcIP: source, DstIP: destination}
		ethernet.EthernetType, size = layers.EthernetTypeIPv4, size-ipv4Header
	} else {
		ip = &layers.IPv6{Version: 6, HopLimit: 64, NextHeader: layers.IPProtocolUDP, SrcIP: source, DstIP: destination}
		ethernet.EthernetType, size = layers.EthernetTypeIPv6, size-ipv6Header
	}
	udp := &layers.UDP{SrcPort: layers.UDPPort(from.Port()), DstPort: layers.UDPPort(to.Port())}
	buf := gopacket.NewSerializeBuffer()
	err := udp.SetNetworkLayerForChecksum(ip)
	if err == nil {
		err = gopacket.SerializeLayers(buf, gopacket.SerializeOptions{FixLengths: true, ComputeChecksums: true}, ethernet, ip, udp, gopacket.Payload(make([]byte, size-8)))
	}
	if err != nil {
		panic(err) // only for addresses of two families
	}
	return buf.Bytes()
}
