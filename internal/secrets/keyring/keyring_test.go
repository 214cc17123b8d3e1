package keyring

import (
	"net/netip"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/routeproof/routeproof/internal/probe/protocol"
	. "github.com/routeproof/routeproof/internal/testbed/testenv"
)

var (
	now  = time.Unix(1e9, 0)
	home = netip.MustParseAddr("192.0.2.1")
)

func grant(count uint32, life time.Duration) protocol.Grant {
	return protocol.Grant{
		ID: protocol.NewGrantID(), Seed: protocol.NewKey(), Count: count, Predecessor: 64497,
		ReturnPrefix: netip.PrefixFrom(home, 32), Expires: now.Add(life),
	}
}

func open(t *testing.T, dir string) (*Keyring, *kernel) {
	filter := new(kernel)
	k := New(Options{Dir: dir, MaxSecrets: 1 << 20, FalsePositive: 0.001, Filters: filter})
	t.Cleanup(func() { Check(t, k.Close()) })
	return k, filter
}

func want(t *testing.T, k *Keyring, g protocol.Grant, i uint32, to netip.Addr, result Result) {
	t.Helper()
	tuple := protocol.NewExpander(g).Tuple(i)
	var claims [2]Claim
	k.Claim([]protocol.Tag{{Secret: 1}, tuple.Tag(to)}, claims[:])
	if got := claims[1].Result; got != result || got == Claimed && claims[1] != (Claim{Claimed, tuple, to, 64497}) || claims[0].Result != Unknown {
		t.Errorf("tuple %d to %s: result %d, want %d", i, to, got, result)
	}
}

func TestEachTupleIsAnsweredOnceAndOnlyAtHome(t *testing.T) {
	dir, g := t.TempDir(), grant(5000, time.Hour)
	k, filter := open(t, dir)
	want(t, k, g, 7, home, Unknown)
	Check(t, k.Install([]protocol.Grant{g}, now))
	Check(t, k.Install([]protocol.Grant{g}, now))
	want(t, k, g, 7, home.Next(), Stray)
	want(t, k, g, 7, home, Claimed)
	want(t, k, g, 7, home, Repeated)
	want(t, k, g, 5000, home, Unknown)
	if k.Len() != 5000 || !filter.Has(protocol.NewExpander(g).Secret(4999)) {
		t.Errorf("%d secrets, or the filter lacks one", k.Len())
	}

	restarted, _ := open(t, dir)
	Check(t, restarted.Install([]protocol.Grant{g}, now))
	want(t, restarted, g, 7, home, Repeated)
	want(t, restarted, g, 4999, home, Claimed)
}

func TestGrowthAndExpiryLoseNoProbe(t *testing.T) {
	k, _ := open(t, t.TempDir())
	kept, brief := grant(20_000, time.Hour), grant(100, time.Minute)
	Check(t, k.Install([]protocol.Grant{kept, brief}, now))
	var wg sync.WaitGroup
	wg.Go(func() {
		for i := range kept.Count {
			want(t, k, kept, i, home, Claimed)
		}
	})
	for i := range time.Duration(12) {
		Check(t, k.Install([]protocol.Grant{grant(7000, time.Hour)}, now.Add(i*10*time.Second)))
	}
	wg.Wait()
	want(t, k, brief, 0, home, Unknown)
	want(t, k, kept, 0, home, Repeated)
	if err := k.Install([]protocol.Grant{grant(1<<20, time.Hour)}, now); err == nil || !strings.Contains(err.Error(), "max_secrets") || k.Len() != 104_000 {
		t.Errorf("past the limit: %v, %d secrets", err, k.Len())
	}
}
