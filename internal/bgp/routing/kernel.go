package routing

import (
	"net/netip"
	"slices"
)

// kernelSource is the source of the kernel's offers. Their path ID is the metric, their route
// is a hopSet, and those of one metric are in the kernel's order.
const kernelSource = 0

// An Op says what becomes of a KernelRoute among those of its prefix and metric, of which
// the kernel uses the first that has a live next hop.
type Op uint8

// The operations. All but Delete update a route that is there already.
const (
	Replace Op = iota // the first
	Prepend
	Append
	Delete // an IPv6 route loses only the next hops that are named
	// Elsewhere is for a route of another kernel table, which tells only of uplinks and gateways.
	Elsewhere
)

// A KernelRoute is a change to the kernel's routes. One with no next hops is local, or discards.
type KernelRoute struct {
	Op     Op
	Prefix netip.Prefix
	Metric uint32
	// Via is the next hops in use, and Dead those that the kernel passes over.
	Via, Dead []Neighbour
	// Object is the ID of a NextHopObject that takes their place, or zero.
	Object uint32
	// Protocol tells apart routes that are otherwise the same.
	Protocol uint8
}

// A NextHopObject is one of the kernel's, or a group of them. Its routes go when it does.
type NextHopObject struct {
	ID   uint32
	Via  []Neighbour
	Gone bool
}

func (t *Table) applyKernel(f *feedState, b *Batch) {
	for _, l := range b.Links {
		if t.links.set(l); l.Gone {
			t.sweepLink(f, l.Name, func(offer) bool { return true })
			t.reviewGateways(t.neighbours.dropLink(l.Name))
		}
	}
	for _, o := range b.Objects {
		t.setObject(f, o)
	}
	for i := range b.Routes {
		if r := &b.Routes[i]; r.Prefix.IsValid() && !r.Prefix.Addr().Is4In6() {
			t.changeKernel(f, r)
		}
	}
	var affected []netip.Addr
	for _, e := range b.Neighbours {
		affected = append(affected, t.neighbours.learn(e.Neighbour, e.MAC)...)
	}
	t.reviewGateways(affected)
}

// meet notes the gateways among some next hops, and their links. Far says that they lead
// to more than the far end of a link itself.
func (t *Table) meet(hops []Neighbour, far bool) {
	for _, n := range hops {
		if n.Addr.IsValid() {
			t.neighbours.need(n.Addr)
			t.reviewGateways(t.neighbours.learn(n, [6]byte{}))
		}
		if n.Addr.IsValid() || far && !t.links.local(n) {
			t.links.addUplink(n.Link)
		}
	}
}

func (t *Table) changeKernel(f *feedState, r *KernelRoute) {
	number, set := t.hops.hold(r)
	defer t.hops.release(number)
	if r.Op != Delete {
		addr := r.Prefix.Addr()
		t.meet(set.all, !r.Prefix.IsSingleIP() && !addr.IsLinkLocalUnicast() && !addr.IsMulticast())
	}
	if r.Op == Elsewhere {
		return
	}
	if r.Op != Delete && t.total >= MaxRoutes {
		f.refused = true
		return
	}
	en := t.find(r.Prefix, r.Op != Delete)
	if en == nil {
		return
	}
	// The gateways of an IPv6 route come and go one at a time.
	piecemeal := r.Prefix.Addr().Is6() && r.Object == 0
	named := func(n Neighbour) bool { return slices.Contains(set.all, n) }
	rival := func(o offer) bool { return o.source == kernelSource && o.pathID == r.Metric }
	i := slices.IndexFunc(en.offers, func(o offer) bool {
		if !rival(o) {
			return false
		}
		s := t.hops.sets[o.route]
		return s.object == r.Object && (piecemeal && slices.ContainsFunc(s.all, named) || s.protocol == r.Protocol && slices.Equal(s.all, set.all))
	})
	if i < 0 && r.Op == Replace {
		i = slices.IndexFunc(en.offers, rival)
	}
	switch o := (offer{number, r.Metric, kernelSource, f.listing}); {
	case r.Op == Delete && i < 0:
	case r.Op == Delete:
		t.dropHops(f, r.Prefix, en, i, named)
	case i >= 0 && en.offers[i].route == number:
		en.offers[i] = o
	case i >= 0:
		t.removeOffer(f, r.Prefix, en, i)
		t.insertKernel(f, r.Prefix, en, i, o)
	case r.Op == Prepend:
		t.insertKernel(f, r.Prefix, en, 0, o)
	default:
		t.insertKernel(f, r.Prefix, en, len(en.offers), o)
	}
}

func (t *Table) insertKernel(f *feedState, prefix netip.Prefix, en *entry, i int, o offer) {
	set := t.hops.sets[o.route]
	set.users++
	set.list(prefix, o)
	t.count(f, 1)
	en.offers = slices.Insert(en.offers, i, o)
	t.touch(prefix)
}

// dropHops removes a kernel route, or those next hops of an IPv6 one that are gone.
func (t *Table) dropHops(f *feedState, prefix netip.Prefix, en *entry, i int, gone func(Neighbour) bool) {
	o := en.offers[i]
	s := t.hops.sets[o.route]
	if t.removeOffer(f, prefix, en, i); prefix.Addr().Is4() || s.object != 0 {
		return
	}
	rest := KernelRoute{Via: slices.DeleteFunc(slices.Clone(s.via), gone), Dead: slices.DeleteFunc(slices.Clone(s.dead), gone), Protocol: s.protocol}
	if len(rest.Via)+len(rest.Dead) > 0 {
		o.route, _ = t.hops.hold(&rest)
		t.insertKernel(f, prefix, en, i, o)
		t.hops.release(o.route)
	}
}

// eachKernelRoute visits the routes whose hopSet is wanted. The visitor may remove or replace the offer.
func (t *Table) eachKernelRoute(wanted func(*hopSet) bool, visit func(prefix netip.Prefix, en *entry, i int)) {
	sets, prefixes, indexed := map[uint32]*hopSet{}, map[shortPrefix]bool{}, true
	for number, s := range t.hops.sets {
		if !wanted(s) {
			continue
		}
		sets[number], indexed = s, indexed && len(s.index) == s.users
		for key := range s.index {
			prefixes[key.prefix] = true
		}
	}
	each := func(prefix netip.Prefix, en *entry) {
		for i := len(en.offers) - 1; i >= 0; i-- {
			if o := en.offers[i]; o.source == kernelSource && sets[o.route] != nil {
				sets[o.route].list(prefix, o)
				visit(prefix, en, i)
			}
		}
	}
	if !indexed {
		for prefix, en := range t.entries.All() {
			each(prefix, en)
		}
		return
	}
	for prefix := range prefixes {
		each(prefix.long(), t.find(prefix.long(), false))
	}
}

func (t *Table) sweepLink(f *feedState, link string, gone func(offer) bool) {
	t.eachKernelRoute(func(s *hopSet) bool { return s.uses(link) }, func(prefix netip.Prefix, en *entry, i int) {
		if gone(en.offers[i]) {
			t.dropHops(f, prefix, en, i, func(n Neighbour) bool { return n.Link == link })
		}
	})
}

func (t *Table) setObject(f *feedState, o NextHopObject) {
	uses := func(s *hopSet) bool { return s.object == o.ID }
	old, known := t.hops.objects[o.ID]
	switch via := sorted(o.Via); {
	case o.ID == 0:
	case o.Gone:
		delete(t.hops.objects, o.ID)
		t.eachKernelRoute(uses, func(prefix netip.Prefix, en *entry, i int) { t.removeOffer(f, prefix, en, i) })
	case !known || !slices.Equal(old, via):
		t.hops.objects[o.ID] = via
		// Routes of other tables may use it, and nothing tells of them again.
		t.meet(via, known)
		t.eachKernelRoute(uses, func(prefix netip.Prefix, en *entry, i int) {
			if s := t.hops.sets[en.offers[i].route]; !slices.Equal(s.via, via) {
				s.setHops(via, nil)
			}
			t.touch(prefix)
		})
	}
}

// reviewGateways has Resolve look again at the routes through some addresses.
func (t *Table) reviewGateways(addresses []netip.Addr) {
	if len(addresses) == 0 {
		return
	}
	t.eachKernelRoute(func(s *hopSet) bool {
		return slices.ContainsFunc(s.via, func(n Neighbour) bool { return slices.Contains(addresses, n.Addr) })
	}, func(prefix netip.Prefix, _ *entry, _ int) { t.review(prefix) })
}

// kernelRoute returns the route that the kernel uses of those in an entry, or nil.
func (t *Table) kernelRoute(en *entry) (best *hopSet) {
	var metric uint32
	for _, o := range en.offers {
		if o.source == kernelSource && (best == nil || o.pathID < metric) {
			if s := t.hops.sets[o.route]; s.usable() {
				best, metric = s, o.pathID
			}
		}
	}
	return best
}

// nextHops returns the kernel's next hops for a prefix, and the length of the route that they are from, or -1.
func (t *Table) nextHops(prefix netip.Prefix) (via []Neighbour, bits int) {
	for {
		outer, en, ok := t.entries.LookupPrefixLPM(prefix)
		if !ok {
			return nil, -1
		}
		if s := t.kernelRoute(en); s != nil {
			return s.via, outer.Bits()
		}
		if outer.Bits() == 0 {
			return nil, -1
		}
		prefix = netip.PrefixFrom(outer.Addr(), outer.Bits()-1)
	}
}
