package mirror

import (
	"maps"
	"net/netip"
	"testing"

	"github.com/routeproof/routeproof/internal/bgp/feed"
	"github.com/routeproof/routeproof/internal/bgp/rib"
	"github.com/routeproof/routeproof/internal/promise/route"
)

var prefix, v4, v6 = netip.MustParsePrefix("192.0.2.0/24"), netip.MustParseAddr("192.0.2.2"), netip.MustParseAddr("2001:db8::2")

func event(peer rib.Peer, pathID uint32, path ...uint32) feed.Update {
	e := rib.Event{Peer: peer, Prefix: prefix, PathID: pathID, Path: route.Via(path...).Path()}
	if path == nil {
		e.Kind = rib.Withdraw
	}
	return feed.Update{PeerAS: 2, Events: []rib.Event{e}}
}

func TestAddPathKeepsNeighboursApart(t *testing.T) {
	changed := map[uint32]int{}
	m := New(1, []Feed{{View: rib.Accepted}}, func(neighbour uint32, _ bool, _ netip.Prefix) { changed[neighbour]++ })
	for _, u := range []feed.Update{event(rib.Peer{}, 7, 2, 9), event(rib.Peer{}, 8, 3, 9), event(rib.Peer{}, 8, 3, 9), event(rib.Peer{}, 7), event(rib.Peer{}, 9, 4, 1, 9)} {
		m.Apply(0, u)
	}
	if imports, _ := m.Counts(3); !maps.Equal(changed, map[uint32]int{2: 2, 3: 1}) || imports != [2]int{1, 0} ||
		len(maps.Collect(m.Imports(2, prefix))) > 0 || !maps.Equal(maps.Collect(m.Imports(3, prefix)), map[route.Route]bool{route.Via(3, 9): false}) {
		t.Errorf("changed %v, with %v routes", changed, imports)
	}
}

func TestBMPExportsCountOnlyWhileEverySessionShows(t *testing.T) {
	m := New(1, []Feed{{BMP: true, View: rib.Received}}, func(uint32, bool, netip.Prefix) {})
	m.Sessions = map[uint32][]netip.Addr{2: {v4, v6}}
	sent := func(address netip.Addr) rib.Peer { return rib.Peer{Address: address, View: rib.Sent} }
	for i, step := range []struct {
		feed.Update
		unreported bool
		export     route.Route
	}{
		{event(sent(netip.MustParseAddr("192.0.2.9")), 0, 1, 8), true, route.Null},
		{event(sent(v4), 0, 3, 9), true, route.Via(1, 3, 9)},
		{event(sent(v6), 0), false, route.Via(1, 3, 9)},
		{event(sent(v4), 0, 1, 2, 9), false, route.Null},
		{feed.Update{PeerAS: 2, Events: []rib.Event{{Kind: rib.PeerDown, Peer: rib.Peer{Address: v6}}}}, true, route.Null},
		{event(sent(v6), 0, 1, 1, 9), false, route.Via(1, 1, 9)},
		{feed.Update{Gone: true}, true, route.Null},
	} {
		m.Apply(0, step.Update)
		if _, unreported := m.Unreported(2); unreported != step.unreported || m.Export(2, prefix) != step.export {
			t.Errorf("step %d: %v, %s", i, unreported, m.Export(2, prefix))
		}
	}
}
