package speaker

import (
	"bytes"
	"net/netip"
	"slices"
	"strings"
	"testing"

	"github.com/osrg/gobgp/v4/pkg/packet/bgp"

	"github.com/routeproof/routeproof/internal/bgp/message"
	"github.com/routeproof/routeproof/internal/exchange/route"
	. "github.com/routeproof/routeproof/internal/testbed/testenv"
)

var (
	v4, v6     = netip.MustParsePrefix("203.0.113.0/24"), netip.MustParsePrefix("2001:db8:1::/48")
	hop4, hop6 = netip.MustParseAddr("192.0.2.1"), netip.MustParseAddr("2001:db8::1")
)

func samples() []Update {
	unknown := message.Attribute{Flags: message.Optional, Type: 200, Value: make([]byte, route.MaxAttributes-17)}
	longest := Must(route.New(slices.Concat(hop6.AsSlice(), netip.MustParseAddr("fe80::1").AsSlice()), append(route.Make(hop6, []uint32{1}).Attributes(), unknown)))
	return []Update{
		{Prefix: v4, ID: 7, Route: route.Make(hop4, []uint32{64496, 4200000000}, route.Community{1, 2}, route.Community{1, 2, 3})}, {Prefix: v4, ID: 7},
		{Prefix: v6, ID: 7, Route: route.Make(hop6, []uint32{64496})}, {Prefix: v6, ID: 7},
		{Prefix: netip.PrefixFrom(hop6, 128), ID: 7, Route: longest},
	}
}

func TestUpdatesAreWhatGoBGPReadsAndWrites(t *testing.T) {
	option := &bgp.MarshallingOption{AddPath: map[bgp.Family]bgp.BGPAddPathMode{bgp.RF_IPv4_UC: bgp.BGP_ADD_PATH_BOTH, bgp.RF_IPv6_UC: bgp.BGP_ADD_PATH_BOTH}}
	for _, u := range samples() {
		data := u.appendMessage(nil, true)
		again := Must(Must(bgp.ParseBGPMessage(data, option)).Serialize(option))
		got := Must(decodeUpdate(again[bgp.BGP_HEADER_LENGTH:], [2]bool{true, true}))
		if len(data) > bgp.BGP_MAX_MESSAGE_LENGTH || len(got) != 1 || got[0].Prefix != u.Prefix || got[0].ID != u.ID || !got[0].Route.Equal(u.Route) {
			t.Errorf("%+v became %+v", u, got)
		}
	}
}

func TestAFlawedAttributeIsAWithdrawal(t *testing.T) {
	good := samples()[0].appendMessage(nil, false)[bgp.BGP_HEADER_LENGTH:]
	for want, change := range map[string][2]string{
		"origin is unknown": {"\x40\x01\x01\x00", "\x40\x01\x01\x09"},
		"origin is missing": {"\x40\x01\x01\x00", "\xc0\xfa\x01\x00"},
		"wrong flags":       {"\xc0\x08\x04", "\x40\x08\x04"},
		"wrong length":      {"\xc0\x08\x04", "\xc0\x10\x04"},
		"confederation":     {"\x02\x02\x00\x00\xfb\xf0", "\x03\x02\x00\x00\xfb\xf0"},
		"AS 0":              {"\x00\x00\xfb\xf0", "\x00\x00\x00\x00"},
		"next hop":          {"\x40\x03\x04", "\xc0\xfa\x04"},
	} {
		got := Must(decodeUpdate(bytes.Replace(good, []byte(change[0]), []byte(change[1]), 1), [2]bool{}))
		if len(got) != 1 || got[0].Prefix != v4 || got[0].Route != nil || !strings.Contains(got[0].Flaw.Error(), want) {
			t.Errorf("%s: %+v", want, got)
		}
	}
	if _, err := decodeUpdate(good[:len(good)-1], [2]bool{}); err == nil {
		t.Error("a short prefix was accepted")
	}
}

// Whatever is accepted survives sealing's encoding and BGP's unchanged, and fits in a message.
func FuzzUpdate(f *testing.F) {
	for _, u := range samples()[:4] {
		f.Add(u.appendMessage(nil, false)[bgp.BGP_HEADER_LENGTH:])
	}
	f.Fuzz(func(t *testing.T, body []byte) {
		_, _ = route.Decode(body)
		updates, err := decodeUpdate(body, [2]bool{})
		for i := 0; i < len(updates) && err == nil; i++ {
			u := updates[i]
			data := u.appendMessage(nil, false)
			got := Must(decodeUpdate(data[bgp.BGP_HEADER_LENGTH:], [2]bool{}))
			if len(data) > bgp.BGP_MAX_MESSAGE_LENGTH || got[0].Prefix != u.Prefix || !got[0].Route.Equal(u.Route) || u.Route != nil && !Must(route.Decode(u.Route.Encode())).Equal(u.Route) {
				t.Errorf("%+v became %+v", u, got)
			}
		}
	})
}
