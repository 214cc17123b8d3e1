package routing

import (
	"net/netip"
	"slices"
)

// hopsTo returns the kernel's next hops for a BGP next hop that is not in the neighbour
// table, such as an iBGP one. A default route does not count, as it leads to any address.
func (t *Table) hopsTo(addr netip.Addr) []Neighbour {
	host := netip.PrefixFrom(addr, addr.BitLen())
	hops, bits := t.nextHops(host)
	if bits <= 0 {
		hops = nil
	}
	if _, noted := t.recursive.Get(host); !noted && t.recursive.Size() < maxAddresses {
		t.recursive.Insert(host, hops)
	}
	return hops
}

// checkNextHops notes the BGP next hops inside a changed prefix that the kernel now has another way to.
func (t *Table) checkNextHops(changed netip.Prefix) {
	if !t.recursive.OverlapsPrefix(changed) {
		return
	}
	for host, was := range t.recursive.Subnets(changed) {
		if !slices.Equal(was, t.hopsTo(host.Addr())) {
			t.moved[host.Addr()] = true
		}
	}
}

// reviewMoved has Resolve look again at the routes with those next hops. It
// takes a pass over the table, so it waits until Resolve has nothing else to do.
func (t *Table) reviewMoved() {
	if len(t.moved) == 0 || t.dirty.Len() > 0 {
		return
	}
	defer clear(t.moved)
	for addr := range t.moved {
		t.recursive.Delete(netip.PrefixFrom(addr, addr.BitLen()))
	}
	for prefix, en := range t.entries.All() {
		if slices.ContainsFunc(en.offers, func(o offer) bool {
			if o.source == kernelSource {
				return false
			}
			r := t.routes.get(o.route)
			return t.moved[r.nextHop] || t.moved[r.onLink]
		}) {
			t.review(prefix)
		}
	}
	for prefix := range t.static {
		t.review(prefix)
	}
}
