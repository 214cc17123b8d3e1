package routing

import (
	"cmp"
	"net/netip"
	"slices"
)

// These bound what the hosts of a LAN can make us remember. Gateways and next hops are exempt.
const (
	maxAddresses    = 1 << 16
	maxMACAddresses = 64
)

// A Neighbour is a next hop. Addr has no zone, and is unset where the link alone names
// it, as on PPP and WireGuard. Link is the interface's name.
type Neighbour struct {
	Addr netip.Addr
	Link string
}

func (n Neighbour) String() string {
	switch {
	case !n.Addr.IsValid():
		return n.Link
	case n.Link == "":
		return n.Addr.String()
	}
	return n.Addr.String() + " on " + n.Link
}

func (n Neighbour) compare(other Neighbour) int {
	return cmp.Or(cmp.Compare(n.Link, other.Link), n.Addr.Compare(other.Addr))
}

// An Exit is where a packet left. MAC is zero on a link without Ethernet headers.
type Exit struct {
	Link string
	MAC  [6]byte
}

func (e Exit) hasMAC() bool { return e.MAC != [6]byte{} }

// A NeighbourEntry is one of the kernel's neighbour table. It stands until the address
// has another MAC or the link is gone, as a packet may be judged after its entry is flushed.
// One without a MAC says only that the link has the address, as it has one of our own.
type NeighbourEntry struct {
	Neighbour
	MAC [6]byte
}

// A resident is what is known of one address.
type resident struct {
	exits  []Exit // one for each link that has the address; the MAC is zero until it is known
	needed bool   // it is a gateway, or a choice has depended on it
}

func (h *resident) on(link string) int {
	return slices.IndexFunc(h.exits, func(e Exit) bool { return e.Link == link })
}

// ambiguous reports an address that may be different neighbours' on different links. One
// that has kept its MAC has only moved, as when a port joins a bridge.
func (h *resident) ambiguous(addr netip.Addr) bool {
	return len(h.exits) > 1 && (addr.IsLinkLocalUnicast() || slices.ContainsFunc(h.exits, func(e Exit) bool { return !e.hasMAC() || e.MAC != h.exits[0].MAC }))
}

// A neighbourTable maps addresses to MACs, and back.
type neighbourTable struct {
	hosts     map[netip.Addr]*resident
	addresses map[Exit][]netip.Addr // sorted
	spare     int                   // entries learnt since the last eviction
}

// need returns what is known of an address, and keeps it from eviction.
func (nt *neighbourTable) need(addr netip.Addr) *resident {
	h := nt.hosts[addr]
	if h == nil {
		if h = new(resident); len(nt.hosts) < 4*maxAddresses {
			nt.hosts[addr] = h
		}
	}
	h.needed = true
	return h
}

// exit returns where packets for a neighbour leave.
func (nt *neighbourTable) exit(n Neighbour) Exit {
	if h := nt.hosts[n.Addr]; h != nil {
		if i := h.on(n.Link); i >= 0 {
			return h.exits[i]
		}
	}
	return Exit{Link: n.Link}
}

// learn notes an entry, or without a MAC only that the link has the address. It
// returns the addresses whose paths, as gateways, may be others now.
func (nt *neighbourTable) learn(n Neighbour, mac [6]byte) (affected []netip.Addr) {
	if nt.spare >= maxAddresses {
		nt.evict()
	}
	h, to := nt.hosts[n.Addr], Exit{n.Link, mac}
	if h == nil {
		h = new(resident)
		nt.hosts[n.Addr] = h
	}
	i := h.on(n.Link)
	if i < 0 {
		i, h.exits = len(h.exits), append(h.exits, Exit{Link: n.Link})
		if nt.spare++; i == 1 && h.needed {
			affected = append(affected, n.Addr)
		}
	}
	from := h.exits[i]
	if !to.hasMAC() || from == to {
		return affected
	}
	nt.unlist(from, n.Addr)
	if all := nt.addresses[to]; len(all) >= maxMACAddresses {
		if j := slices.IndexFunc(all, func(a netip.Addr) bool { return !nt.hosts[a].needed }); j >= 0 {
			nt.drop(Neighbour{all[j], n.Link})
		}
	}
	if mates := slices.Concat(nt.addresses[from], nt.addresses[to]); h.needed && len(mates) > 0 {
		affected = slices.Concat(mates, []netip.Addr{n.Addr})
	}
	at, _ := slices.BinarySearchFunc(nt.addresses[to], n.Addr, netip.Addr.Compare)
	h.exits[i], nt.addresses[to] = to, slices.Insert(nt.addresses[to], at, n.Addr)
	return affected
}

func (nt *neighbourTable) unlist(e Exit, addr netip.Addr) {
	if nt.addresses[e] = slices.DeleteFunc(nt.addresses[e], func(a netip.Addr) bool { return a == addr }); len(nt.addresses[e]) == 0 {
		delete(nt.addresses, e)
	}
}

func (nt *neighbourTable) drop(n Neighbour) {
	h := nt.hosts[n.Addr]
	if i := h.on(n.Link); i >= 0 {
		nt.unlist(h.exits[i], n.Addr)
		if h.exits = slices.Delete(h.exits, i, i+1); len(h.exits) == 0 && !h.needed {
			delete(nt.hosts, n.Addr)
		}
	}
}

// evict forgets the hosts of the most crowded link that nothing has needed.
func (nt *neighbourTable) evict() {
	counts, crowded := map[string]int{}, ""
	nt.spare = 0
	for _, h := range nt.hosts {
		for _, e := range h.exits {
			if h.needed {
				break
			}
			nt.spare++
			if counts[e.Link]++; counts[e.Link] > counts[crowded] {
				crowded = e.Link
			}
		}
	}
	for addr, h := range nt.hosts {
		if !h.needed {
			nt.drop(Neighbour{addr, crowded})
		}
	}
	nt.spare -= counts[crowded]
}

// dropLink forgets a link's hosts, and returns the addresses that it leaves on just one link.
func (nt *neighbourTable) dropLink(link string) (affected []netip.Addr) {
	for addr, h := range nt.hosts {
		if h.on(link) >= 0 {
			if nt.drop(Neighbour{addr, link}); h.needed && len(h.exits) == 1 {
				affected = append(affected, addr)
			}
		}
	}
	return affected
}
