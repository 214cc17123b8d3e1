package frame

import (
	"encoding/binary"
	"net/netip"
	"slices"
)

// IP protocols and IPv6 extension headers.
const (
	hopByHop, routing, fragment, ah, destinationOptions = 0, 43, 44, 51, 60
	tcp, udp, dccp, sctp, udpLite                       = 6, 17, 33, 132, 136

	ipv4Header, ipv6Header = 20, 40
	// maxChain is the most bytes of other extension headers that a packet with tags may have.
	maxChain = 96
)

// A Packet is a well-formed, whole IPv4 or IPv6 packet.
type Packet struct {
	Link
	// IP is a view into the frame, from the IP header to the packet's end.
	IP []byte
	// Protocol is that of the header at Transport, which follows options and extension headers.
	Protocol  byte
	Transport int
	// Tags counts the whole tags, which begin at TagsAt, or would.
	Tags, TagsAt int
	// Reserved packets are never touched: fragments, AH, source routing, and long chains of headers.
	Reserved bool
}

// Parse finds the packet in an Ethernet frame.
func Parse(frame []byte) (Packet, bool) {
	link, etherType := parseLink(frame)
	p, ok := ParseIP(frame[min(link.Offset, len(frame)):])
	p.Link = link
	return p, ok && (etherType == typeIPv4 && !p.V6() || etherType == typeIPv6 && p.V6())
}

// ParseIP is Parse where there is no link header.
func ParseIP(ip []byte) (p Packet, ok bool) {
	var length int
	switch {
	case len(ip) >= ipv4Header && ip[0]>>4 == 4 && ip[0]&0xf >= 5:
		p, length = parseIPv4(ip), IPv4(ip).Length()
	case len(ip) >= ipv6Header && ip[0]>>4 == 6:
		p, length = parseIPv6(ip), ipv6Header+int(word(ip, 4))
	default:
		return p, false
	}
	if length > min(len(ip), 0xffff) || p.Transport > length {
		return Packet{}, false
	}
	p.IP = ip[:length]
	return p, true
}

func parseIPv4(ip IPv4) Packet {
	p := Packet{Protocol: ip[9], Transport: ip.HeaderLength(), TagsAt: ipv4Header, Reserved: ip.IDReserved()}
	for at := p.TagsAt; at+TagSize <= min(p.Transport, len(ip)) && [4]byte(ip[at:]) == mark4; at += TagSize {
		p.Tags++
	}
	return p
}

func parseIPv6(ip []byte) Packet {
	p := Packet{Protocol: ip[6], Transport: ipv6Header, TagsAt: ipv6Header}
	for !p.Reserved && (p.Protocol == destinationOptions || p.Protocol == hopByHop && p.Transport == ipv6Header) {
		head := word(ip, p.Transport)
		size := 8 + 8*int(head&0xff)
		if p.Protocol == hopByHop {
			p.TagsAt += size
		} else if p.Transport == p.TagsAt && word(ip, p.Transport+2) == mark6 && size%TagSize == 0 && size <= maxTags6*TagSize {
			p.Tags = size / TagSize
		}
		p.Protocol, p.Transport = byte(head>>8), p.Transport+size
		p.Reserved = p.Transport-TagSize*p.Tags > ipv6Header+maxChain
	}
	p.Reserved = p.Reserved || slices.Contains([]byte{hopByHop, routing, fragment, ah}, p.Protocol)
	return p
}

// V6 reports IPv6.
func (p Packet) V6() bool { return p.IP[0]>>4 == 6 }

// BareLength is the length without whole tags.
func (p Packet) BareLength() int { return len(p.IP) - TagSize*p.Tags }

// HopLimit is IPv4's TTL too.
func (p Packet) HopLimit() byte {
	if p.V6() {
		return p.IP[7]
	}
	return p.IP[8]
}

// Intact reports that the header checksum is right, or that there is none.
func (p Packet) Intact() bool { return p.V6() || IPv4(p.IP).HeaderSum() == 0xffff }

// Fragment is the ID of IPv4, and the low 16 bits of IPv6's flow label.
func (p Packet) Fragment() uint16 {
	if p.V6() {
		return word(p.IP, 2)
	}
	return IPv4(p.IP).ID()
}

// SetFragment sets what Fragment reads, as a verifier does.
func (p Packet) SetFragment(fragment uint16) {
	if !p.V6() {
		IPv4(p.IP).SetID(fragment)
		return
	}
	p.IP[1] |= 0x08
	binary.BigEndian.PutUint16(p.IP[2:], fragment)
}

// A Key is a Flow of either family.
type Key struct {
	Source, Destination netip.Addr
	Ports               [4]byte
	Protocol            byte
	DF                  bool
}

// Key returns the packet's flow.
func (p Packet) Key() Key {
	k := Key{Protocol: p.Protocol, Ports: ports(p.Protocol, p.IP[p.Transport:])}
	if p.V6() {
		k.Source, k.Destination = netip.AddrFrom16([16]byte(p.IP[8:])), netip.AddrFrom16([16]byte(p.IP[24:]))
	} else {
		k.Source, k.Destination, k.DF = netip.AddrFrom4([4]byte(p.IP[12:])), netip.AddrFrom4([4]byte(p.IP[16:])), IPv4(p.IP).DF()
	}
	return k
}

// Payload is the start of what follows a TCP or UDP header, padded with zeros.
func (p Packet) Payload() (payload [32]byte) {
	segment := p.IP[p.Transport:]
	switch {
	case p.Protocol == udp && len(segment) > 8:
		copy(payload[:], segment[8:])
	case p.Protocol == tcp && len(segment) > 20 && segment[12]>>4 >= 5:
		copy(payload[:], segment[min(4*int(segment[12]>>4), len(segment)):])
	}
	return payload
}

func ports(protocol byte, transport []byte) (ports [4]byte) {
	if len(transport) >= 4 && slices.Contains([]byte{tcp, udp, dccp, sctp, udpLite}, protocol) {
		return [4]byte(transport)
	}
	return ports
}
