package compat

import (
	"encoding/json"
	"fmt"
	"net/http"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	. "github.com/routeproof/routeproof/e2e/internal/harness"
	"github.com/routeproof/routeproof/e2e/internal/island"
	"github.com/routeproof/routeproof/e2e/internal/release"
	"github.com/routeproof/routeproof/internal/ops/status"
	"github.com/routeproof/routeproof/internal/testbed/lab"
	. "github.com/routeproof/routeproof/internal/testbed/testenv"
)

// The elector makes both kinds of promise: SPIDeR's classes, and this graph.
const graph = `elector 64497
window %v
scope 198.19.0.0/23
promise minimum(64498, 64510) to 64496, 64511
allow needed
`

// recordOn starts the recorders of an island, some of them the release's, and waits until all find the promises kept.
func recordOn(i *island.Island, r release.Release, old ...*island.Site) {
	for _, s := range old {
		s.Binary = r.Binary(i.T)
	}
	i.BIRDElector(nil)
	i.Offer()
	Write(i.T, i.E.Dir, "policy.pvr", fmt.Sprintf(graph, island.Window))
	const output = "[[alert.output]]\ntype = \"command\"\ncommand = [\"true\"]\n" // for its metrics
	i.Record(island.OwnPromises+"\ngraph = \"policy.pvr\"", fmt.Sprintf(island.AcceptedFeed, i.E.Address)+output)
	i.AwaitKept()
}

func stopRecorder(s *island.Site) {
	Check(s.T, s.Recorder.Process.Signal(syscall.SIGTERM))
	Check(s.T, s.Recorder.Wait())
}

// wantVerdict has a recorder verify both of the elector's promises.
func wantVerdict(s *island.Site, at time.Time, state string) {
	s.T.Helper()
	out, _, _ := s.Try("routeproof", "spider", "verify", "--json", fmt.Sprint(ASE), "--at", at.Format(time.RFC3339))
	wantValues(s.T, out, ".outcomes[0].state", state, ".outcomes[1].state", state)
}

func scrapeRecorders(i *island.Island) scrape {
	all := scrape{}
	for _, s := range []*island.Site{i.E, i.V} {
		all.add(i.T, s.Do, status.RecorderAddress)
	}
	return all
}

// The elector has a producer and a consumer of each age, first as the release and then upgraded.
func TestOldAndNewRecorders(t *testing.T) {
	release.Each(t, func(t *testing.T, r release.Release) {
		t.Parallel()
		i := island.New(t, nil, false)
		recordOn(i, r, i.E, i.R, i.V)
		kept, before := i.KeptAt, scrapeRecorders(i)
		invitation := i.R.Run("routeproof", "spider", "invite", "-c", "spider.toml", fmt.Sprint(i.X.ASN))
		i.WantNobodyAccused()

		upgrade := func(s *island.Site) {
			key := s.Status().PublicKey
			stopRecorder(s)
			log := leaves(t, folder{t, s.Dir, r.Binary(t)}.both(0, "spider log --all -c spider.toml"))
			if log[".checkpoints"] == "0" || s == i.E && log[".rebuilt[1]"] == "" {
				t.Errorf("the log of %s holds only %v", s.Name, log)
			}
			s.Binary = Binary()
			s.StartRecorder()
			s.Await("its key and its neighbours", func(now status.Recorder) bool {
				return now.PublicKey == key && len(now.Neighbours) >= 3 && !slices.ContainsFunc(now.Neighbours, func(n status.Neighbour) bool { return !n.Connected })
			})
		}
		upgrade(i.E)
		i.AwaitKept()
		for _, s := range []*island.Site{i.V, i.C} {
			wantVerdict(s, kept, "kept") // rebuilt from the old log
		}
		i.WantNobodyAccused()

		// x now has the shortest route, and e keeps to r's.
		i.BIRDElector(map[*island.Site]string{i.R: "bgp_local_pref = 200;"})
		i.X.Routes["198.19.0.0/24"] = ""
		i.X.Route()
		for _, s := range []*island.Site{i.V, i.C} {
			s.Await("the alert", func(now status.Recorder) bool { return len(now.Alerts) > 0 })
			f := folder{t, filepath.Join(s.Dir, "state"), r.Binary(t)}
			wantValues(t, f.both(0, "spider evidence verify --keys neighbors "+f.each("evidence/*.json")[0]), ".accused", fmt.Sprint(ASE))
		}
		fired := i.V.Status().Alerts[0]
		upgrade(i.V)
		if alerts := i.V.Status().Alerts; !slices.ContainsFunc(alerts, func(a status.Alert) bool { return a.ID == fired.ID && a.StartsAt.Equal(fired.StartsAt) }) {
			t.Errorf("the alert %+v is not in %+v", fired, alerts)
		}
		wantVerdict(i.V, kept, "kept")

		upgrade(i.R)
		i.X.Run("routeproof", "spider", "enroll", "-c", "spider.toml", invitation)
		i.BIRDElector(nil)
		i.AwaitKept()
		i.V.Await("the recovery", func(now status.Recorder) bool { return len(now.Alerts) == 0 })
		wantSeries(t, before, scrapeRecorders(i))
	})
}

// The verifier and its own recorder are of different ages, one way and then the other.
func TestOldAndNewVerifiersAskARecorder(t *testing.T) {
	release.Each(t, func(t *testing.T, r release.Release) {
		l := mixedLab(t, r, lab.Settings{Provers: []string{"e"}, Extra: map[string]string{"verifier": fmt.Sprintf("recorders = [%q]", status.RecorderAddress)}})
		i := island.New(t, l, false)
		recordOn(i, r, i.V)
		awaitKept := func() scrape {
			l.Await(90*time.Second, "a promise that is kept", func(r status.Route) bool {
				return r.State == status.OK && r.Promise != nil && r.Promise.State == status.Kept
			})
			// A forwarding alert cites the announcement that the neighbour signed.
			answer := fetch(t, node(l, "v").client(), http.MethodPost, "http://"+status.RecorderAddress+"/v1/routes", "application/json",
				`[{"prefixes": ["198.19.0.0/24"], "as_path": [64497, 64498, 64499], "cite": true}]`)
			var answers status.Answers
			Check(t, json.Unmarshal([]byte(answer), &answers))
			cited := answers.Promises[0].Announcement
			if cited == nil || cited.File == nil {
				t.Fatalf("nothing is cited in %s", answer)
			}
			Write(t, i.C.Dir, "cited.json", string(cited.File.Content))
			if said := (folder{t, i.C.Dir, r.Binary(t)}).both(0, "spider announcement cited.json --keys state/neighbors"); !strings.Contains(said, "198.19.0.0/24") {
				t.Error(said)
			}
			s := scrape{}
			s.add(t, node(l, "v"), status.DefaultAddress)
			return s
		}
		now := awaitKept()

		stopRecorder(i.V)
		i.V.Binary = Binary()
		i.V.StartRecorder()
		// A release need not read what a later build has stored or pinned.
		stop(l, verifier)
		wipeState(l, verifier, "*")
		l.Run("lab exec v -- routeproof detach")
		start(l, r.Binary(t), verifier)
		wantSeries(t, awaitKept(), now)
	})
}
