package spider

import (
	"net/netip"
	"testing"

	"github.com/routeproof/routeproof/internal/promise/route"
	"github.com/routeproof/routeproof/internal/promise/spider/classes"
	. "github.com/routeproof/routeproof/internal/testbed/testenv"
)

func TestTheExamplesPromiseWhatTheySay(t *testing.T) {
	tagged := func(c uint32) route.Route { return route.Via(64501).With(route.NewTags([]uint32{c}, nil)) }
	notToPeers := route.Via(64501).With(route.NewTags(nil, []route.Large{{64500, 0, 1}}))
	const inside, outside = "198.51.100.128/25", "192.0.2.0/24"
	tested := map[string]bool{}
	for _, c := range []struct {
		example, prefix string
		consumer        uint32
		better, worse   route.Route
	}{
		{"local-preference", outside, 64503, tagged(64500<<16 | 120), route.Via(64502)},
		{"local-preference", outside, 64503, route.Via(64502), tagged(64500<<16 | 80)},
		{"selective-export", outside, 64503, route.Null, notToPeers},
		{"selective-export", outside, 64502, notToPeers, route.Null},
		{"selective-export", outside, 64502, route.Null, tagged(0xffffff01)},
		{"partial-transit", inside, 64503, route.Via(64501), route.Null},
		{"partial-transit", outside, 64503, route.Null, route.Via(64501)},
		{"partial-transit", outside, 64504, route.Via(64501), route.Null},
		{"prefer-customer", outside, 64502, route.Via(64501, 1, 2), route.Via(64503)},
		{"prefer-customer", outside, 64503, route.Via(), route.Null},
		{"prefer-customer", outside, 64503, route.Null, route.Via(64505)},
		{"shortest-path", outside, 64503, route.Via(64502, 1), route.Via(64501, 1, 2)},
		{"shortest-path", outside, 64503, route.Via(64502, 1, 2), route.Via(64501, 64511)},
	} {
		p := Must(classes.Parse(c.example, Must(Example(c.example))))
		better, _ := p.Classes.Of(netip.MustParsePrefix(c.prefix), c.better)
		worse, _ := p.Classes.Of(netip.MustParsePrefix(c.prefix), c.worse)
		if tested[c.example] = true; !p.Promises[c.consumer].Above(worse).Has(better) {
			t.Errorf("%s does not promise AS%d %s over %s", c.example, c.consumer, c.better, c.worse)
		}
	}
	if len(tested) != len(Examples()) {
		t.Errorf("tested %v of %v", tested, Examples())
	}
}
