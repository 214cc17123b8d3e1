package routing

import (
	"maps"
	"net/netip"

	"github.com/routeproof/routeproof/internal/bgp/rib"
)

// Twin is a kind of event for the KernelFeed: its peer's address and its
// link-local next hop are one neighbour. An IPv6 neighbour has both kinds of
// address, and the routing daemon may tell the kernel one and us the other.
const Twin rib.Kind = 0xfe

// maxTwins bounds what the hosts of a LAN can make us remember.
const maxTwins = 1 << 16

type twin struct {
	linkLocal netip.Addr
	asked     bool // a choice has depended on it
}

// twins are by global address.
type twins map[netip.Addr]twin

// learn reports whether a choice may have changed.
func (ts twins) learn(global, linkLocal netip.Addr) bool {
	if len(ts) >= maxTwins {
		maps.DeleteFunc(ts, func(_ netip.Addr, t twin) bool { return !t.asked })
	}
	old := ts[global]
	ts[global] = twin{linkLocal, old.asked}
	return old.asked && old.linkLocal != linkLocal
}

// same reports whether two addresses are one neighbour's.
func (ts twins) same(a, b netip.Addr) bool {
	if a.IsLinkLocalUnicast() {
		a, b = b, a
	}
	if a == b || !a.Is6() || a.IsLinkLocalUnicast() || !b.IsLinkLocalUnicast() {
		return a == b
	}
	t := ts[a]
	if !t.asked && len(ts) < maxTwins/2 {
		ts[a] = twin{t.linkLocal, true}
	}
	return t.linkLocal == b
}
