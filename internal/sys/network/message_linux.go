package network

import (
	"encoding/binary"
	"iter"
	"net/netip"

	"golang.org/x/sys/unix"
)

// Names from the kernel's headers that package unix lacks. The netlink library knows no
// next-hop objects, which are all that a route has with nexthop_compat_mode=0.
const (
	RouteObject = 30 // RTA_NH_ID
	SizeofNhMsg = 8
)

// records yields the type and value of each attribute, or with a header of 8
// bytes, the flags and the whole record of each next hop, from its interface on.
func records(data []byte, header int) iter.Seq2[uint16, []byte] {
	return func(yield func(uint16, []byte) bool) {
		for len(data) >= header {
			length := int(binary.NativeEndian.Uint16(data))
			if length < header || length > len(data) || !yield(binary.NativeEndian.Uint16(data[2:]), data[4:length]) {
				return
			}
			data = data[min((length+3)&^3, len(data)):]
		}
	}
}

// Attributes yields those that follow a netlink message's header.
func Attributes(message []byte, header int) iter.Seq2[uint16, []byte] {
	return records(message[min(header, len(message)):], 4)
}

// Uint32 returns zero for a value that is too short.
func Uint32(value []byte) uint32 {
	if len(value) < 4 {
		return 0
	}
	return binary.NativeEndian.Uint32(value)
}

// Addr returns none for a value of the wrong length.
func Addr(value []byte) netip.Addr {
	addr, _ := netip.AddrFromSlice(value)
	return addr.Unmap()
}

// A Hop is a NextHop with its interface's index.
type Hop struct {
	Index   uint32
	Gateway netip.Addr
}

// An Object is a next-hop object: a next hop, a group of other objects, or neither for a black hole.
type Object struct {
	Hop
	Members []uint32
}

// ReadObject reads a message about one.
func ReadObject(message []byte) (id uint32, o Object) {
	blackhole := false
	for kind, value := range Attributes(message, SizeofNhMsg) {
		switch kind {
		case unix.NHA_ID:
			id = Uint32(value)
		case unix.NHA_OIF:
			o.Index = Uint32(value)
		case unix.NHA_GATEWAY:
			o.Gateway = Addr(value)
		case unix.NHA_BLACKHOLE:
			blackhole = true
		case unix.NHA_GROUP:
			for ; len(value) >= 8; value = value[8:] {
				o.Members = append(o.Members, Uint32(value))
			}
		}
	}
	if blackhole {
		return id, Object{}
	}
	return id, o
}

// Objects are the kernel's, by ID.
type Objects map[uint32]Object

// Hops returns those that an object stands for.
func (all Objects) Hops(id uint32) (hops []Hop) {
	for _, member := range append([]uint32{id}, all[id].Members...) {
		if hop := all[member].Hop; hop.Index != 0 {
			hops = append(hops, hop)
		}
	}
	return hops
}

// RouteHops passes on the next hops that a route's message spells out, each with its RTNH_F flags.
func RouteHops(route []byte, handle func(h Hop, flags uint32)) {
	hop, multipath := readHop(route[unix.SizeofRtMsg:])
	if multipath == nil {
		handle(hop, Uint32(route[8:]))
	}
	for flags, record := range records(multipath, unix.SizeofRtNexthop) {
		hop, _ = readHop(record[4:])
		handle(Hop{Uint32(record), hop.Gateway}, uint32(flags))
	}
}

func readHop(attributes []byte) (h Hop, multipath []byte) {
	for kind, value := range records(attributes, 4) {
		switch {
		case kind == unix.RTA_OIF:
			h.Index = Uint32(value)
		case kind == unix.RTA_GATEWAY:
			h.Gateway = Addr(value)
		case kind == unix.RTA_VIA && len(value) > 2:
			h.Gateway = Addr(value[2:])
		case kind == unix.RTA_MULTIPATH:
			multipath = value
		}
	}
	return h, multipath
}
