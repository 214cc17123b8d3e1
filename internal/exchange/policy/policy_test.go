package policy

import (
	"net/netip"
	"slices"
	"testing"

	"github.com/osrg/gobgp/v4/pkg/packet/bgp"
	"github.com/pelletier/go-toml/v2"

	"github.com/routeproof/routeproof/internal/bgp/message"
	"github.com/routeproof/routeproof/internal/exchange/route"
	"github.com/routeproof/routeproof/internal/exchange/wire"
	. "github.com/routeproof/routeproof/internal/testbed/testenv"
)

const rs, big = 64500, 4200000000

var prefix, hop = netip.MustParsePrefix("203.0.113.0/25"), netip.MustParseAddr("192.0.2.1")

func parse(t *testing.T, text string) *Policy {
	p := Default(rs)
	Check(t, toml.Unmarshal([]byte(text), p))
	return p
}

func TestAudience(t *testing.T) {
	roster := wire.Roster{{ASN: 1}, {ASN: 1}, {ASN: 2}, {ASN: 3}, {ASN: big}}
	type tags = []route.Community
	for _, c := range []struct {
		file string
		tags tags
		want []uint32
	}{
		{"", nil, []uint32{2, 3, big}},
		{"", tags{{0, 2}}, []uint32{3, big}},
		{"", tags{{0, rs}}, nil},
		{"", tags{{0, rs}, {rs, 3}}, []uint32{3}},
		{"", tags{{0, 3}, {rs, 3}, {rs, rs}}, []uint32{2, big}},
		{"", tags{{rs, 0, big}}, []uint32{2, 3}},
		{"", tags{{rs, 0, 0}, {rs, 1, big}, {rs, 2}}, []uint32{2, big}},
		{"export.communities = false", tags{{0, rs}}, []uint32{2, 3, big}},
		{`export.default = "deny"`, nil, nil},
		{`export.default = "deny"`, tags{{rs, 1, 0}, {0, 2}}, []uint32{3, big}},
		{`export.rule = [{peers = [2], action = "deny"}]`, tags{{rs, 2}}, []uint32{3, big}},
		{`export.rule = [{peers = [2, 3], action = "allow"}, {action = "deny"}]`, tags{{0, 2}}, []uint32{3}},
		{`export.rule = [{prefixes = ["203.0.113.0/24"], as_path = "_64511$", action = "deny"}]`, nil, nil},
		{`export.rule = [{prefixes = ["203.0.113.0/26", "::/0"], action = "deny"}, {as_path = "_451", action = "deny"}]`, nil, []uint32{2, 3, big}},
	} {
		kept := tags{{1, 2}, {65535, 65281}, {rs, 101, 2}, {1, 0, 2}}
		audience, public := parse(t, c.file).Audience(prefix, route.Make(hop, []uint32{1, 64511}, slices.Concat(c.tags, kept)...), 1, roster)
		var got []uint32
		for slot, m := range roster {
			if audience.Bit(slot) == 1 {
				got = append(got, m.ASN)
			}
		}
		if !slices.Equal(got, c.want) || !public.Equal(route.Make(hop, []uint32{1, 64511}, kept...)) {
			t.Errorf("%q with %v: to %v, as %x", c.file, c.tags, got, public.Encode())
		}
	}
}

func TestRanks(t *testing.T) {
	with := func(origin, med byte, path ...uint32) *route.Route {
		return Must(route.New(hop.AsSlice(), append([]message.Attribute{
			{Flags: message.Transitive, Type: bgp.BGP_ATTR_TYPE_ORIGIN, Value: []byte{origin}},
			{Flags: message.Optional, Type: bgp.BGP_ATTR_TYPE_MULTI_EXIT_DISC, Value: []byte{0, 0, 0, med}},
		}, route.Make(hop, path).Attributes()...)))
	}
	routes := []*route.Route{with(0, 9, 1), with(0, 5, 1), with(0, 20, 2), with(2, 0, 3), with(0, 0, 4, 64511), nil}
	for file, want := range map[string][]byte{
		"":                         {14, 15, 15, 13, 12, 0},
		"rank.path_length = false": {14, 15, 15, 13, 15, 0},
		`rank.rule = [{as_path = "_64511_", local_pref = 200}, {peers = [1, 4], reject = true}]`: {0, 0, 14, 13, 15, 0},
		`rank.rule = [{peers = [2], local_pref = 0}]`:                                            {14, 15, 11, 13, 12, 0},
	} {
		if got := parse(t, file).Ranks(prefix, routes); !slices.Equal(got, want) {
			t.Errorf("%q: %v, want %v", file, got, want)
		}
	}
	var many []*route.Route
	for n := range 17 {
		many = append(many, route.Make(hop, slices.Repeat([]uint32{1}, n+1)))
	}
	if got := Default(rs).Ranks(prefix, many); !slices.Equal(got[13:], []byte{2, 1, 1, 1}) {
		t.Errorf("past 15 classes: %v", got)
	}
}
