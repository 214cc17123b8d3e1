package offline

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"net/netip"
	"slices"

	"github.com/routeproof/routeproof/internal/bgp/rib"
	"github.com/routeproof/routeproof/internal/promise/route"
)

// A dump is the routes that stand at the end of an MRT file or a BMP stream.
type dump map[rib.Peer]*peerRoutes

type peerRoutes struct {
	// asn is known for the routes that were sent to the peer.
	asn    uint32
	routes map[pathKey]route.Route
}

type pathKey struct {
	prefix netip.Prefix
	id     uint32
}

// interned makes equal routes share their memory.
type interned map[route.Route]route.Route

func (in interned) get(r route.Route) route.Route {
	if known, ok := in[r]; ok {
		return known
	}
	in[r] = r
	return r
}

// readDump refuses a damaged file, as routes that are missed would be blamed on somebody.
func readDump(ctx context.Context, path string, say Progress) (dump, error) {
	f, err := open(path)
	if err != nil {
		return nil, err
	}
	defer f.Close()
	in, err := rib.NewReader(say.reading(f))
	if err != nil {
		return nil, fmt.Errorf("%s: %w", path, err)
	}
	in.KeepTags = true
	d, routes := dump{}, interned{}
	for err == nil {
		in.Events = in.Events[:0]
		err = cmp.Or(ctx.Err(), in.Next())
		for i := 0; i < len(in.Events) && err == nil; i++ {
			err = d.apply(in.Events[i], in.PeerAS, routes)
		}
	}
	if !errors.Is(err, io.EOF) {
		return nil, fmt.Errorf("%s: %w; only a whole dump will do", path, err)
	}
	return d, nil
}

func (d dump) apply(e rib.Event, peerAS uint32, routes interned) error {
	if e.Kind == rib.PeerDown {
		for peer := range d {
			if peer.Address == e.Peer.Address && peer.Instance == e.Peer.Instance {
				clear(d[peer].routes)
			}
		}
		return nil
	}
	r, err := route.FromEvent(e)
	if err != nil {
		return fmt.Errorf("%s: %w", e.Prefix, err)
	}
	if d[e.Peer] == nil {
		d[e.Peer] = &peerRoutes{asn: peerAS, routes: map[pathKey]route.Route{}}
	}
	if key := (pathKey{e.Prefix, e.PathID}); r == route.Null {
		delete(d[e.Peer].routes, key)
	} else {
		d[e.Peer].routes[key] = routes.get(r)
	}
	return nil
}

// candidates are routes in the order of their prefixes. A prefix has several where
// two networks have several sessions, and then the shortest comes first.
type candidates []route.Entry

func (d dump) collect(wanted func(rib.Peer, *peerRoutes) bool) (c candidates, found bool) {
	for peer, p := range d {
		if peer.Instance == 0 && wanted(peer, p) {
			found, c = true, slices.Grow(c, len(p.routes))
			for key, r := range p.routes {
				c = append(c, route.Entry{Prefix: key.prefix, Route: r})
			}
		}
	}
	slices.SortFunc(c, func(a, b route.Entry) int {
		if order := route.Compare(a.Prefix, b.Prefix); order != 0 {
			return order
		}
		return cmp.Or(a.Route.Length()-b.Route.Length(), cmp.Compare(a.Route, b.Route))
	})
	return slices.Compact(c), found
}

// received returns the routes that came in, by neighbour: from before the import
// policy, for each peer where the dump has those.
func (d dump) received() map[uint32]candidates {
	all, _ := d.collect(func(peer rib.Peer, _ *peerRoutes) bool {
		return peer.View == rib.Received || peer.View == rib.Accepted && d[rib.Peer{Address: peer.Address}] == nil
	})
	by := map[uint32]candidates{}
	for _, e := range all {
		by[e.Route.Neighbour()] = append(by[e.Route.Neighbour()], e)
	}
	return by
}

// sentTo returns the routes that went out to a network, if the dump records any.
func (d dump) sentTo(asn uint32) (candidates, bool) {
	return d.collect(func(peer rib.Peer, p *peerRoutes) bool { return peer.View == rib.Sent && p.asn == asn })
}

// between returns what one network gave another, from a dump made at either end.
func (d dump) between(from, to uint32) candidates {
	if c, found := d.sentTo(to); found {
		return c
	}
	return d.received()[from]
}

// split returns the first route to each prefix, and the rest, each after a change.
// A route that the change makes Null is dropped.
func (c candidates) split(change func(route.Entry) route.Route) (first route.Table, rest map[netip.Prefix][]route.Route) {
	first, rest = make(route.Table, 0, len(c)), map[netip.Prefix][]route.Route{}
	for _, e := range c {
		switch e.Route = change(e); {
		case e.Route == route.Null:
		case len(first) > 0 && first[len(first)-1].Prefix == e.Prefix:
			rest[e.Prefix] = append(rest[e.Prefix], e.Route)
		default:
			first = append(first, e)
		}
	}
	return first, rest
}

func (c candidates) inputs(producer, elector uint32) (route.Table, map[netip.Prefix][]route.Route) {
	return c.split(func(e route.Entry) route.Route {
		if !e.Route.IsInput(producer, elector) {
			return route.Null
		}
		return e.Route
	})
}

// withPath returns the route to a prefix that has the path of another.
func (c candidates) withPath(p netip.Prefix, like route.Route) (route.Route, bool) {
	i, _ := route.Table(c).Search(p)
	for ; i < len(c) && c[i].Prefix == p; i++ {
		if route.SamePath(c[i].Route, like) {
			return c[i].Route, true
		}
	}
	return route.Null, false
}
