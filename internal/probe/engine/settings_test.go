package engine

import (
	"net/netip"
	"testing"

	"github.com/routeproof/routeproof/internal/ops/config"
)

func TestNATAppliesToItsOwnFamilyAndSources(t *testing.T) {
	addr := func(text string) config.Addr { return config.Addr{Addr: netip.MustParseAddr(text)} }
	only4 := Options{NATAddress: addr("192.0.2.1")}
	both := Options{NATAddress: addr("192.0.2.1"), NATAddress6: addr("2001:db8::1"), NATSources: []config.Prefix{{Prefix: netip.MustParsePrefix("10.0.0.0/8")}}}
	for _, c := range []struct {
		options    Options
		from, want string
	}{
		{Options{}, "10.0.0.1", "10.0.0.1"},
		{only4, "10.0.0.1", "192.0.2.1"},
		{only4, "fd00::1", "fd00::1"},
		{both, "10.0.0.1", "192.0.2.1"},
		{both, "198.51.100.1", "198.51.100.1"},
		{both, "fd00::1", "2001:db8::1"},
	} {
		if got := c.options.publicSource(addr(c.from).Addr); got.String() != c.want {
			t.Errorf("%s became %s, want %s", c.from, got, c.want)
		}
	}
}
