package routing

import (
	"fmt"
	"math"
	"net/netip"
	"slices"
	"time"

	"github.com/routeproof/routeproof/internal/bgp/rib"
)

// unresolved is the time of change of an entry that has never had a group.
const unresolved = time.Duration(math.MinInt64)

// A Choice is what should become of a prefix's traffic.
type Choice struct {
	Prefix netip.Prefix
	// Paths are right all at once. With none, Why says why.
	Paths []rib.Path
	Why   string
	// Anchor is the static, watched or busy prefix whose statistics it shares, if any.
	Anchor netip.Prefix
	Pin    Pin
	Static bool
	// Gone is set when nothing names the prefix any more.
	Gone bool
}

// A Grouper puts prefixes in groups.
type Grouper interface {
	// Regroup returns the group for a choice. The prefix leaves the old one, if that differs.
	Regroup(c Choice, old Group) Group
	// Paint is told each address range's group, less specific ranges first.
	Paint(prefix netip.Prefix, g Group)
}

// Backlog is how many prefixes wait for Resolve.
func (t *Table) Backlog() int { return t.dirty.Len() }

// Resolve regroups up to limit of the prefixes that changes have touched.
func (t *Table) Resolve(limit int, now time.Duration, g Grouper) {
	for ; limit > 0 && t.dirty.Len() > 0; limit-- {
		prefix := t.dirty.Pop().long()
		en, _ := t.entries.Get(prefix)
		painted, spreads := en.group, en.own
		if en.changed == unresolved {
			painted, en.changed = t.parentGroup(prefix), 0
		}

		choice := Choice{Prefix: prefix, Gone: len(en.offers) == 0 && en.pins == 0}
		if !choice.Gone {
			choice = t.choose(prefix)
		}
		group := g.Regroup(choice, en.group)
		// A static path does not converge, as BGP does.
		if group != en.group && !choice.Static {
			en.changed = now
		}
		if en.group, en.dirty, en.own = group, false, false; choice.Gone {
			t.entries.Delete(prefix)
			group = t.parentGroup(prefix)
		}

		if group != painted {
			g.Paint(prefix, group)
		} else if !spreads {
			continue
		}
		for inner, other := range t.entries.Subnets(prefix) {
			if inner == prefix {
				continue
			}
			if group != painted && other.changed != unresolved {
				g.Paint(inner, other.group)
			}
			// Subnets reaches every depth, so these need not pass the change on in turn.
			if spreads && !other.dirty {
				other.dirty = true
				t.dirty.Push(shorten(inner))
			}
		}
	}
}

// parentGroup is the group of the nearest resolved prefix around this one.
func (t *Table) parentGroup(prefix netip.Prefix) Group {
	for outer, en := range t.entries.Supernets(prefix) {
		if outer != prefix && en.changed != unresolved {
			return en.group
		}
	}
	return 0
}

// gateways returns the kernel's next hops for a prefix, and the length of the
// kernel route that they are from, or -1.
func (t *Table) gateways(prefix netip.Prefix) (gateways []netip.Addr, bits int) {
	for outer, en := range t.entries.Supernets(prefix) {
		metric := uint32(math.MaxUint32)
		for _, o := range en.offers {
			if s := &t.sources[o.source]; s.feed == KernelFeed && o.pathID <= metric {
				if o.pathID < metric {
					metric, gateways = o.pathID, gateways[:0]
				}
				gateways = append(gateways, s.peer.Address)
			}
		}
		if len(gateways) > 0 {
			return gateways, outer.Bits()
		}
	}
	return nil, -1
}

// leadsTo reports whether a BGP next hop is the gateway, or lies beyond it as an iBGP one does.
func (t *Table) leadsTo(nextHop, gateway netip.Addr) bool {
	if same := t.twins.same(nextHop, gateway); same || !nextHop.IsValid() || nextHop.IsLinkLocalUnicast() {
		return same
	}
	via, bits := t.gateways(netip.PrefixFrom(nextHop, nextHop.BitLen()))
	return bits > 0 && slices.Contains(via, gateway)
}

func (t *Table) choose(prefix netip.Prefix) Choice {
	c := Choice{Prefix: prefix}
	gateways, kernelBits := t.gateways(prefix)
	for outer, en := range t.entries.Supernets(prefix) {
		if i := slices.IndexFunc(en.offers, func(o offer) bool { return t.sources[o.source].feed == StaticFeed }); i >= 0 {
			c.Anchor, c.Pin, c.Static = outer, Watched, true
			t.chooseStatic(&c, t.routes.get(en.offers[i].route), gateways, kernelBits)
			return c
		}
		if c.Pin != Watched && (en.pins&Watched != 0 || en.pins != 0 && outer == prefix) {
			c.Anchor, c.Pin = outer, max(en.pins&Watched, Busy)
		}
	}
	if len(gateways) == 0 {
		c.Why = "the kernel has no route to it"
	}
	for _, gateway := range gateways {
		if !t.addPathsVia(&c, gateway, len(gateways) == 1) {
			c.Paths, c.Why = nil, "the kernel has no next hop for it: it is local, or discarded"
			if gateway.IsValid() && c.Anchor == prefix {
				c.Why = fmt.Sprintf("no feed has a path for it through the kernel's next hop %s", gateway)
			}
			break
		}
	}
	return c
}

// chooseStatic trusts the operator, except where the kernel plainly does otherwise.
func (t *Table) chooseStatic(c *Choice, r route, gateways []netip.Addr, kernelBits int) {
	switch {
	case r.nextHop.IsValid() && (len(gateways) != 1 || !t.twins.same(r.nextHop, gateways[0])):
		c.Why = fmt.Sprintf("the kernel does not send it to next_hop %s alone", r.nextHop)
	case kernelBits > c.Anchor.Bits() && !gateways[0].IsValid():
		c.Why = "the kernel has no next hop for it: it is local, or discarded"
	default:
		c.Paths = []rib.Path{r.path}
	}
}

// addPathsVia adds the most specific paths that are advertised through a gateway.
// A route that names no next hop counts only where the kernel uses just one.
func (t *Table) addPathsVia(c *Choice, gateway netip.Addr, only bool) (found bool) {
	if !gateway.IsValid() {
		return false
	}
	for _, en := range t.entries.Supernets(c.Prefix) {
		for _, o := range en.offers {
			if t.sources[o.source].feed < FirstFeed {
				continue
			}
			r := t.routes.get(o.route)
			if anyHop := only && !r.nextHop.IsValid(); !anyHop && !t.leadsTo(r.nextHop, gateway) {
				continue
			}
			if found = true; !slices.Contains(c.Paths, r.path) {
				c.Paths = append(c.Paths, r.path)
			}
		}
		if found {
			break
		}
	}
	return found
}
