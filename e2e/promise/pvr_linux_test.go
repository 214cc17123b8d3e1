package promise

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	. "github.com/routeproof/routeproof/e2e/internal/harness"
	"github.com/routeproof/routeproof/e2e/internal/island"
	"github.com/routeproof/routeproof/internal/ops/status"
	. "github.com/routeproof/routeproof/internal/testbed/testenv"
)

// v is promised the paper's figure 2, and c its fourth promise.
const islandGraph = `elector 64497
window %v
scope 198.19.0.0/22
usual = exists(64510)
promise minimum(64498, usual) to 64496
promise no_longer(64498, 64510, than = 64496) to 64511
watch 198.19.1.0/24 for 64511
allow needed
allow 64496 value usual
`

func TestGraphPromisesKeptAndBrokenOnLiveRoutes(t *testing.T) {
	t.Parallel()
	i := island.New(t, nil, false)
	i.FRRElector()
	i.Offer()
	i.E.Run("routeproof", "pvr", "check", Write(t, i.E.Dir, "policy.pvr", fmt.Sprintf(islandGraph, island.Window)))
	i.Record(`graph = "policy.pvr"`, island.ReceivedFeed)
	i.AwaitKept()
	// r's routes win, so v is shown x's, with signatures from the elector's log.
	if o := verify(i.V); o.State != status.Kept || o.Routes != 3 {
		t.Fatalf("at first:\n%s", o.Text())
	}
	i.WantNobodyAccused()
	before := i.KeptAt

	i.E.Vtysh("configure", "ip prefix-list p1 permit 198.19.1.0/24", "ip prefix-list p2 permit 198.19.2.0/24",
		"route-map to-c deny 10", "match ip address prefix-list p1",
		"route-map from-x permit 10", "match ip address prefix-list p2", "set local-preference 200", "end", "clear bgp * soft")
	for victim, want := range map[*island.Site][2]string{i.V: {"198.19.2.0/24", "pvr-shorter-route"}, i.C: {"198.19.1.0/24", "pvr-withheld"}} {
		alerts := victim.Await("the alert", func(r status.Recorder) bool { return len(r.Alerts) > 0 }).Alerts
		if a := alerts[0]; len(alerts) != 1 || a.Kind != status.PromiseBroken || a.Neighbour != ASE || a.Prefixes != 1 || a.Attachment() == nil {
			t.Errorf("on %s: %+v", victim.Name, alerts)
		}
		o := verify(victim)
		if o.State != status.Broken || len(o.Findings) != 1 || o.Findings[0].Kind != want[1] {
			t.Fatalf("want %s:\n%s", want, o.Text())
		}
		// x is another node, which holds only the elector's public key.
		file := Write(t, i.X.Dir, "breach.json", string(Must(os.ReadFile(o.Findings[0].Evidence.Path))))
		keys := filepath.Join(i.X.Dir, "state", "neighbors", fmt.Sprintf("AS%d.pub", ASE))
		if out := i.X.Run("routeproof", "spider", "evidence", "verify", file, "--keys", keys); !strings.Contains(out, want[0]) {
			t.Errorf("the evidence says: %s", out)
		}
	}
	if o := verify(i.V, "--at", before.Format(time.RFC3339)); o.State != status.Kept {
		t.Errorf("the earlier commitment, rebuilt:\n%s", o.Text())
	}

	i.E.Vtysh("configure", "no route-map to-c deny 10", "no route-map from-x permit 10", "end", "clear bgp * soft")
	for _, victim := range []*island.Site{i.V, i.C} {
		victim.Await("the recovery", func(r status.Recorder) bool { return len(r.Alerts) == 0 })
	}
}
