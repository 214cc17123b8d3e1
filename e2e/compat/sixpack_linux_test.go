package compat

import (
	"fmt"
	"testing"

	. "github.com/routeproof/routeproof/e2e/internal/harness"
	"github.com/routeproof/routeproof/e2e/internal/peering"
	"github.com/routeproof/routeproof/e2e/internal/release"
	. "github.com/routeproof/routeproof/internal/testbed/testenv"
)

// Each daemon is the release's in one exchange, and today's in the other.
func TestOldAndNewSixpack(t *testing.T) {
	release.Each(t, func(t *testing.T, r release.Release) {
		t.Parallel()
		Kernel(t)
		Tools(t, "bird", "birdc", "ip")
		old, served := r.Binary(t), map[bool]scrape{false: {}, true: {}}
		for _, binaries := range []map[int]string{{11: old, 12: old, 21: old}, {13: old, 22: old}} {
			l := peering.New(t, 1, 2, 3, 11, 12, 13, 21, 22)
			l.Binaries = binaries
			for _, name := range []string{"server1", "server2", "proxy1", "proxy2", "proxy3"} {
				l.Run(0, fmt.Sprintf("%s sixpack keygen %s/%s.key", old, l.Dir, name))
			}
			Write(t, l.Dir, "load.txt", "as64496 90%\nas64497 40%\nas64498 10%\n")
			l.StartSixpack()
			// AS64496 withholds one route from AS64497, and all have a route to choose by port load.
			const shared = "route 203.0.113.0/24 blackhole; "
			l.StartBIRD(1, shared+"route 198.51.100.0/25 blackhole { bgp_large_community.add((64500, 0, 64497)); };", "route 2001:db8:1::/48 blackhole;")
			l.StartBIRD(2, shared, "")
			l.StartBIRD(3, "route 198.18.0.0/24 blackhole;", "")

			l.AwaitOutput(3, "ip route", "198.51.100.0/25 via 192.0.2.1 ")
			l.AwaitOutput(3, "ip route", "203.0.113.0/24 via 192.0.2.2 ")
			l.AwaitOutput(3, "birdc -s "+l.Dir+"/bird3.ctl show route all table master6", "BGP.next_hop: 2001:db8::1")
			l.AwaitOutput(1, "ip route", "198.18.0.0/24 via 192.0.2.3 ")
			l.AwaitOutput(2, "ip route", "198.18.0.0/24 via 192.0.2.3 ")
			l.AwaitOutput(2, "birdc -s "+l.Dir+"/bird2.ctl show route 203.0.113.0/24", "via 192.0.2.1 ")
			if leaked := l.Run(2, "ip route show 198.51.100.0/25"); leaked != "" {
				t.Errorf("AS64497 has %s", leaked)
			}
			for _, host := range []int{11, 12, 13, 21, 22} {
				served[binaries[host] == old].add(t, func(f func() error) error { return l.Do(host, f) }, peering.MetricsAddress)
			}
		}
		wantSeries(t, served[true], served[false])
	})
}
