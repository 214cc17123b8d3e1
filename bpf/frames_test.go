//go:build linux

package bpf

import (
	"encoding/binary"
	"net/netip"
	"slices"

	"pgregory.net/rapid"

	"github.com/routeproof/routeproof/internal/probe/frame"
)

var (
	source6      = netip.MustParseAddr("2001:db8:7::7")
	destination6 = netip.MustParseAddr("2001:db8:9::9")
	everything6  = netip.MustParsePrefix("::/0")
)

func prefixes(texts ...string) (all []netip.Prefix) {
	for _, text := range texts {
		all = append(all, netip.MustParsePrefix(text))
	}
	return all
}

func addrFrom(v uint32) netip.Addr {
	return netip.AddrFrom4([4]byte(binary.BigEndian.AppendUint32(nil, v)))
}

func packet6(port uint16) []byte {
	return frame.UDP(netip.AddrPortFrom(source6, port), netip.AddrPortFrom(destination6, 443), 100)
}

// extended puts an extension header of size bytes first in an IPv6 frame.
func extended(in []byte, kind byte, size int) []byte {
	header := make([]byte, size)
	header[0], header[1], header[2], header[3] = in[20], byte(size/8-1), 1, byte(size-4)
	out := slices.Concat(in[:54], header, in[54:])
	out[20] = kind
	binary.BigEndian.PutUint16(out[18:], uint16(len(out)-54))
	return out
}

func inPPPoE(in []byte) []byte {
	kind := map[byte]byte{0x08: 0x21, 0x86: 0x57}[in[12]]
	return slices.Concat(in[:12], []byte{0x88, 0x64, 0x11, 0, 0, 1}, binary.BigEndian.AppendUint16(nil, uint16(len(in)-12)), []byte{0, kind}, in[14:])
}

func inMPLS(in []byte, labels int) []byte {
	return slices.Concat(in[:12], []byte{0x88, 0x47}, slices.Repeat([]byte{0, 1, 0, 64}, labels-1), []byte{0, 2, 1, 64}, in[14:])
}

func sometimes(t *rapid.T, what string) bool { return rapid.IntRange(0, 11).Draw(t, what) == 5 }

// anyFrame draws frames from a few flows that are mostly right, and wrong in
// every field that the programs read.
func anyFrame(t *rapid.T) (f []byte) {
	if rapid.Bool().Draw(t, "IPv6") {
		f = anyIPv6(t)
	} else {
		f = anyIPv4(t)
	}
	if p, ok := frame.Parse(f); ok && len(p.IP) > p.Transport+4 {
		// Behind the ports, no two bytes are alike. One is the length of a TCP header.
		first := rapid.Byte().Draw(t, "contents")
		for i, rest := 0, f[p.Offset+p.Transport+4:]; i < len(rest); i++ {
			rest[i] = first + byte(i)
		}
	}
	for range 4 {
		if p, ok := frame.Parse(f); ok && p.HasRoom(1500) && sometimes(t, "tagged") {
			f = p.WithTag(f, [12]byte{7})
		}
	}
	if sometimes(t, "PPPoE") {
		f = inPPPoE(f)
	} else if sometimes(t, "MPLS") {
		f = inMPLS(f, rapid.SampledFrom([]int{1, 2, 8, 9}).Draw(t, "labels"))
	}
	for tags := 0; tags < 3 && rapid.IntRange(0, 3).Draw(t, "vlan") == 2; tags++ {
		f = tagged(f, rapid.SampledFrom([][]byte{{0x81, 0, 0, 5}, {0x88, 0xa8, 0xe0, 9}, {0x91, 0, 1, 1}}).Draw(t, "tag")...)
	}
	if sometimes(t, "damage") {
		f[rapid.IntRange(12, 75).Draw(t, "at")] = rapid.Byte().Draw(t, "byte")
	}
	if sometimes(t, "truncate") {
		f = f[:rapid.IntRange(14, len(f)).Draw(t, "keep")]
	} else if sometimes(t, "trailer") {
		f = append(f, 1, 2, 3)
	}
	return f
}

func anyIPv4(t *rapid.T) []byte {
	f := packet(rapid.Uint16Range(1, 2).Draw(t, "port"))
	ip := frame.FindIPv4(f)
	ip.SetID(rapid.Uint16().Draw(t, "id"))
	ip[18] += rapid.SampledFrom([]byte{0, 0, 1}).Draw(t, "route")
	if sometimes(t, "options") {
		words := rapid.IntRange(1, 10).Draw(t, "words")
		copy(ip[20+4*words:], ip[20:28])
		ip[0] += byte(words)
	}
	if sometimes(t, "flags") {
		ip[6] = rapid.SampledFrom([]byte{0, 0x20, 0x60, 0x41, 0x01, 0xc0}).Draw(t, "flags")
	}
	if sometimes(t, "protocol") {
		ip[9] = rapid.SampledFrom([]byte{1, 6, 33, 47, 50, 51, 132, 136}).Draw(t, "protocol")
	}
	if sometimes(t, "length") {
		ip[3] = rapid.SampledFrom([]byte{0, 19, 20, 23, 24, 28, 31, 45, 60, 99, 101, 255}).Draw(t, "length")
	}
	if sometimes(t, "ttl") {
		ip[8] = rapid.ByteRange(22, 25).Draw(t, "ttl")
	}
	if sometimes(t, "destination") {
		ip[19] = rapid.Byte().Draw(t, "host")
	}
	ip.FixChecksum()
	return f
}

func anyIPv6(t *rapid.T) []byte {
	f := packet6(rapid.Uint16Range(1, 2).Draw(t, "port"))
	ip := f[14:]
	ip[1], ip[3] = rapid.Byte().Draw(t, "class"), rapid.Byte().Draw(t, "label")
	ip[29] += rapid.SampledFrom([]byte{0, 0, 1}).Draw(t, "route")
	if sometimes(t, "protocol") {
		ip[6] = rapid.SampledFrom([]byte{6, 50, 58, 59, 132}).Draw(t, "protocol")
	}
	if sometimes(t, "hop limit") {
		ip[7] = rapid.ByteRange(22, 25).Draw(t, "hop limit")
	}
	if sometimes(t, "destination") {
		ip[39] = rapid.Byte().Draw(t, "host")
	}
	for headers := 0; headers < 3 && rapid.IntRange(0, 3).Draw(t, "extended") == 2; headers++ {
		f = extended(f, rapid.SampledFrom([]byte{0, 0, 60, 60, 43, 44, 51}).Draw(t, "header"), rapid.SampledFrom([]int{8, 8, 16, 32, 88, 104}).Draw(t, "size"))
	}
	if sometimes(t, "length") {
		f[19] = rapid.SampledFrom([]byte{0, 3, 4, 7, 8, 15, 59, 61, 255}).Draw(t, "length")
	}
	return f
}
