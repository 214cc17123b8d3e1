package routing

import (
	"net/netip"
	"slices"
)

// A target is the neighbour that a leg is for, with all that it may be known by.
type target struct {
	Exit
	via       Neighbour
	addresses []netip.Addr // those with its MAC
	wholeLink bool         // no MAC tells it from others on the link
	planned   bool         // via is one of the kernel's next hops for the prefix
	several   bool         // and so is another that it cannot be told from
}

func (t *Table) targetAt(e Exit) target {
	to := target{Exit: e, via: Neighbour{Link: e.Link}}
	if e.hasMAC() {
		to.addresses = t.neighbours.addresses[e]
	}
	return to
}

// targetFor returns the target for one of the kernel's next hops.
func (t *Table) targetFor(n Neighbour) target {
	to := t.targetAt(t.neighbours.exit(n))
	to.via, to.planned, to.wholeLink = n, true, !to.hasMAC() && t.links.farEnd(n)
	return to
}

func (to *target) has(addr netip.Addr) bool {
	return addr.IsValid() && (addr == to.via.Addr || slices.Contains(to.addresses, addr))
}

// is reports whether one of the kernel's next hops is the target.
func (to *target) is(t *Table, n Neighbour) bool {
	return n.Link == to.Link && (to.wholeLink || to.has(n.Addr) || !n.Addr.IsValid() && !t.links.local(n))
}

// A placement is what a route's next hop says about a target.
type placement uint8

const (
	unknown placement = iota // the next hop is nowhere to be found
	elsewhere
	here
	perhaps // it has no next hop, or one that the target shares with another link's neighbour
)

// place reports whether a route was advertised through the target.
func (t *Table) place(r route, to *target) placement {
	if !r.nextHop.IsValid() {
		return perhaps
	}
	if !r.onLink.IsValid() {
		return t.placeAddress(r.nextHop, to)
	}
	// A link-local address is unique only on its link, which the other address gives away.
	switch link := t.linkOf(r.onLink); {
	case link == "":
	case link != to.Link:
		return elsewhere
	case to.wholeLink || to.has(r.nextHop) || to.has(r.onLink):
		return here
	default:
		return apart(r.nextHop, t.neighbours.exit(Neighbour{r.nextHop, link}), to)
	}
	return t.placeAddress(r.nextHop, to)
}

// linkOf returns the one link that has an address, or nothing.
func (t *Table) linkOf(addr netip.Addr) string {
	if exits := t.neighbours.need(addr).exits; len(exits) == 1 {
		return exits[0].Link
	} else if len(exits) > 1 {
		return ""
	}
	if hops := t.hopsTo(addr); len(hops) == 1 && !hops[0].Addr.IsValid() {
		return hops[0].Link
	}
	return ""
}

func (t *Table) placeAddress(addr netip.Addr, to *target) placement {
	h := t.neighbours.need(addr)
	if i := h.on(to.Link); i >= 0 {
		switch {
		case !to.wholeLink && !to.has(addr):
			return apart(addr, h.exits[i], to)
		case h.ambiguous(addr):
			return perhaps
		}
		return here
	}
	if len(h.exits) > 0 {
		return elsewhere
	}
	if addr.IsLinkLocalUnicast() {
		return unknown
	}
	hops := t.hopsTo(addr)
	if len(hops) == 0 {
		return unknown
	}
	for _, n := range hops {
		if to.is(t, n) {
			return here
		} else if n.Link == to.Link && !n.Addr.IsValid() {
			return apart(addr, Exit{}, to)
		}
	}
	return elsewhere
}

// apart places an address on the target's link that it is not known by. One of another
// family or scope may well be the target's, until their MACs say otherwise.
func apart(addr netip.Addr, at Exit, to *target) placement {
	if via := to.via.Addr; at.hasMAC() && to.hasMAC() || addr.Is4() == via.Is4() && addr.IsLinkLocalUnicast() == via.IsLinkLocalUnicast() {
		return elsewhere
	}
	return unknown
}
