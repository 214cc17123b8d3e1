package routing

import (
	"net/netip"

	"github.com/routeproof/routeproof/internal/bgp/rib"
)

type route struct {
	nextHop netip.Addr
	onLink  netip.Addr // as in rib.Event
	path    rib.Path
}

// A routeSet stores each distinct route once, packed in a string, while offers
// use it. That takes a third of the memory of package unique, and leaves offers
// free of pointers for the collector to follow.
type routeSet struct {
	numbers map[string]uint32
	packed  []string
	users   []uint32
	free    []uint32
	scratch []byte
}

// hold returns a route's number, until release.
func (s *routeSet) hold(r route) uint32 {
	s.scratch = append(appendAddr(appendAddr(s.scratch[:0], r.nextHop), r.onLink), r.path...)
	n, ok := s.numbers[string(s.scratch)]
	if !ok {
		if len(s.free) == 0 {
			s.free, s.packed, s.users = append(s.free, uint32(len(s.packed))), append(s.packed, ""), append(s.users, 0)
		}
		n, s.free = s.free[len(s.free)-1], s.free[:len(s.free)-1]
		s.packed[n] = string(s.scratch)
		s.numbers[s.packed[n]] = n
	}
	s.users[n]++
	return n
}

func (s *routeSet) release(n uint32) {
	if s.users[n]--; s.users[n] == 0 {
		delete(s.numbers, s.packed[n])
		s.packed[n], s.free = "", append(s.free, n)
	}
}

func (s *routeSet) get(n uint32) route {
	nextHop, rest := cutAddr(s.packed[n])
	onLink, rest := cutAddr(rest)
	return route{nextHop, onLink, rib.Path(rest)}
}

func appendAddr(out []byte, addr netip.Addr) []byte {
	return append(append(out, byte(addr.BitLen()/8)), addr.AsSlice()...)
}

func cutAddr(packed string) (addr netip.Addr, rest string) {
	end := 1 + int(packed[0])
	addr, _ = netip.AddrFromSlice([]byte(packed[1:end])) // none, for no bytes
	return addr, packed[end:]
}

// A shortPrefix is a prefix in half the space, and without a pointer. It cannot
// be an IPv4-mapped IPv6 one.
type shortPrefix struct {
	addr [16]byte
	bits uint8
}

func shorten(p netip.Prefix) shortPrefix { return shortPrefix{p.Addr().As16(), uint8(p.Bits())} }

func (p shortPrefix) long() netip.Prefix {
	return netip.PrefixFrom(netip.AddrFrom16(p.addr).Unmap(), int(p.bits))
}
