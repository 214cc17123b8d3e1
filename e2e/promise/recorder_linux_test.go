package promise

import (
	"encoding/json"
	"fmt"
	"math/rand/v2"
	"net/http"
	"net/http/httptest"
	"net/http/httputil"
	"net/url"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/chromedp/chromedp"

	. "github.com/routeproof/routeproof/e2e/internal/harness"
	"github.com/routeproof/routeproof/e2e/internal/island"
	"github.com/routeproof/routeproof/internal/ops/status"
	"github.com/routeproof/routeproof/internal/promise/message"
	"github.com/routeproof/routeproof/internal/promise/recorder"
	"github.com/routeproof/routeproof/internal/promise/recorder/journal"
	"github.com/routeproof/routeproof/internal/promise/recorder/routelog"
	"github.com/routeproof/routeproof/internal/promise/sign"
	"github.com/routeproof/routeproof/internal/testbed/lab"
	. "github.com/routeproof/routeproof/internal/testbed/testenv"
)

func frrIsland(t *testing.T, withN bool) *island.Island {
	t.Parallel()
	i := island.New(t, nil, withN)
	i.FRRElector()
	i.Offer()
	i.Record(island.OwnPromises, island.ReceivedFeed)
	i.AwaitKept()
	return i
}

func TestHonestElectorStaysCleanUnderRealUpdatesAndResets(t *testing.T) {
	i := frrIsland(t, true)
	updates, n, began := newReplay(i), i.Spokes[4], time.Now()
	const parts = 120
	for part := range parts {
		switch updates.play(part, parts); part {
		case 20, 40: // n has no recorder. Its route is the best, and then the worst.
			n.Routes["198.19.0.0/24"] = map[int]string{20: "", 40: island.Via(1, 2, 3, 4)}[part]
			n.Route()
		case 50:
			i.X.Birdc("restart", "e")
		case 65:
			i.E.Vtysh("clear bgp " + i.C.Address)
		case 80:
			n.Birdc("restart", "e")
		case 100:
			i.E.Vtysh("clear bgp " + i.R.Address)
		}
		time.Sleep(100 * time.Millisecond) // the pace of the replay
	}
	ended := time.Now()
	i.AwaitKept()

	// Every commitment of that time is verified, and not only those that were sampled.
	busy := 0
	for at := began; at.Before(ended); at = at.Add(time.Second) {
		if o := verify(i.V, "--at", at.Format(time.RFC3339)); o.State == status.Broken || o.Total > 0 {
			t.Errorf("%s", o.Text())
		} else if o.State == status.Kept && o.Routes > 100 {
			busy++
		}
	}
	if busy < 3 {
		t.Errorf("only %d commitments from the replay were checked", busy)
	}
	o := verify(i.C)
	if o.State != status.Kept || o.Routes < 1000 || o.Reannounced < 1000 || !slices.Equal(o.Witnesses, []uint32{ASV, ASR, i.X.ASN}) {
		t.Errorf("at the end:\n%s", o.Text())
	}
	if o := verify(i.C, "--prefix", "2000::/3"); o.State != status.Kept || o.Routes < 50 {
		t.Errorf("IPv6:\n%s", o.Text())
	}
	i.WantNobodyAccused()
}

func TestChangesToTheElectorsRouterAreCaught(t *testing.T) {
	i := frrIsland(t, false)
	before := i.KeptAt
	var lists []string
	for n := range 4 {
		lists = append(lists, fmt.Sprintf("ip prefix-list p%d permit 198.19.%[1]d.0/24", n))
	}
	i.E.Vtysh(slices.Concat([]string{"configure"}, lists, []string{
		"route-map from-r deny 10", "match ip address prefix-list p1",
		"route-map from-x permit 10", "match ip address prefix-list p2", "set local-preference 200",
		"route-map from-r permit 20", "match ip address prefix-list p3", "set community none",
		// The router goes on announcing r's route, whatever r says.
		"route-map pinned permit 10", fmt.Sprint("set as-path prepend ", ASR, " ", ASP),
		fmt.Sprint("router bgp ", ASE), "network 198.19.4.0/24 route-map pinned", "end", "clear bgp * soft in",
	})...)
	delete(i.R.Routes, "198.19.4.0/24")
	i.R.Route()

	alerts := i.V.Await("both alerts", func(r status.Recorder) bool {
		return len(r.Alerts) == 2 && r.Alerts[0].Prefixes+r.Alerts[1].Prefixes == 4
	}).Alerts
	for _, a := range alerts {
		if a.Neighbour != ASE || a.Severity != "critical" || (a.Kind == status.PromiseBroken) != (a.Attachment() != nil) || a.Kind != status.PromiseBroken && a.Kind != status.RouteUnbacked {
			t.Errorf("%+v", a)
		}
	}
	// x is another node, which holds only the elector's public key.
	keys := filepath.Join(i.X.Dir, "state", "neighbors", fmt.Sprintf("AS%d.pub", ASE))
	for prefix, kind := range map[string]string{"198.19.1.0/24": "better-route", "198.19.2.0/24": "better-route", "198.19.3.0/24": "forbidden-export", "198.19.4.0/24": "unbacked"} {
		o := verify(i.V, "--prefix", prefix)
		if o.State != status.Broken || len(o.Findings) != 1 || o.Findings[0].Kind != kind {
			t.Fatalf("want %s:\n%s", kind, o.Text())
		} else if kind == "unbacked" {
			continue
		}
		text := string(Must(os.ReadFile(o.Findings[0].Evidence.Path)))
		if out := i.X.Run("routeproof", "spider", "evidence", "verify", Write(t, i.X.Dir, "breach.json", text), "--keys", keys); !strings.Contains(out, prefix) {
			t.Errorf("the evidence says: %s", out)
		}
	}
	for _, args := range [][]string{{"--prefix", "198.19.0.0/24"}, {"--prefix", "198.19.4.0/24", "--extended=false"}, {"--at", before.Format(time.RFC3339)}} {
		if o := verify(i.C, args...); o.State != status.Kept {
			t.Errorf("with %q:\n%s", args, o.Text())
		}
	}

	i.E.Vtysh("configure", "no route-map from-r deny 10", "no route-map from-x permit 10", "no route-map from-r permit 20",
		fmt.Sprint("router bgp ", ASE), "no network 198.19.4.0/24", "end", "clear bgp * soft in")
	i.V.Await("the recovery", func(r status.Recorder) bool { return len(r.Alerts) == 0 })
}

// records calls each for the records of a site's log.
func records(s *island.Site, each func(journal.Record)) {
	Check(s.T, journal.Dir(filepath.Join(s.Dir, "state", "log")).Scan(time.Time{}, routelog.Forever, func(r journal.Record, _ sign.Digest) error { each(r); return nil }))
}

// wantNothingLost holds a dead recorder's log to what its neighbours have from it.
func wantNothingLost(i *island.Island, dead *island.Site) (checked int) {
	logged := map[sign.Digest]bool{}
	records(dead, func(r journal.Record) {
		if r.Kind == routelog.Received || r.Kind == routelog.Sent {
			logged[Must(message.Open(sign.Trusted{}, r.Body)).ID()] = true
		}
	})
	for _, s := range i.Recorders {
		records(s, func(r journal.Record) {
			var id sign.Digest
			switch {
			case r.Peer == dead.ASN && r.Kind == routelog.Acked:
				id = Must(message.OpenAck(sign.Trusted{}, r.Body)).Batch
			case r.Peer == dead.ASN && r.Kind == routelog.Received:
				id = Must(message.Open(sign.Trusted{}, r.Body)).ID()
			default:
				return
			}
			if checked++; !logged[id] {
				i.T.Errorf("%s has lost a batch that it sent to %s, or acknowledged, at %v", dead.Name, s.Name, r.Time)
			}
		})
	}
	return checked
}

func TestKilledRecorderLosesNothingAndAccusesNobody(t *testing.T) {
	i := frrIsland(t, false)
	updates, random := newReplay(i), rand.New(rand.NewPCG(9, 9))
	const parts, pace = 120, 50 * time.Millisecond
	lastBefore := i.KeptAt
	for round, victim := range []*island.Site{i.E, i.R, i.V, i.E} {
		// It is killed while it is signing, and the routes change while it is dead.
		dies := 15 + random.IntN(10)
		for part := range parts / 4 {
			if updates.play(round*parts/4+part, parts); part == dies {
				Check(t, victim.Recorder.Process.Kill())
			}
			time.Sleep(pace)
		}
		_ = victim.Recorder.Wait()
		if checked := wantNothingLost(i, victim); checked < 4 {
			t.Errorf("only %d batches were looked for", checked)
		}
		victim.StartRecorder()
		victim.Await("its routes to be signed again", func(r status.Recorder) bool {
			return len(r.Neighbours) > 0 && !slices.ContainsFunc(r.Neighbours, func(n status.Neighbour) bool { return n.Doubt != "" })
		})
	}
	i.AwaitKept()
	for _, at := range []time.Time{lastBefore, i.KeptAt} {
		if o := verify(i.V, "--at", at.Format(time.RFC3339)); o.State != status.Kept {
			t.Errorf("%s", o.Text())
		}
	}
	var log struct {
		Commitments, Checkpoints int
		Rebuilt                  []time.Time
	}
	Check(t, json.Unmarshal([]byte(i.E.Run("routeproof", "spider", "log", "--all", "--json", "-c", "spider.toml")), &log))
	if log.Commitments < 10 || len(log.Rebuilt) != log.Commitments || log.Checkpoints < 2 {
		t.Errorf("%+v", log)
	}
	i.WantNobodyAccused()
}

func TestPromiseAndForwardingAreShownTogether(t *testing.T) {
	events := filepath.Join(t.TempDir(), "events")
	l := StartLab(t, 1, lab.Settings{
		Traffic: true, Extra: map[string]string{"verifier": fmt.Sprintf("recorders = [%q]", status.RecorderAddress)},
		Tables: fmt.Sprintf("\n[[alert.output]]\ntype = \"command\"\ncommand = [\"tee\", \"-a\", %q]\n", events),
	})
	i := island.New(t, l, false)
	i.BIRDElector(nil)
	i.Offer()
	i.Record(island.OwnPromises, fmt.Sprintf(island.AcceptedFeed, i.E.Address))
	see := func(promise status.PromiseState, forwarding status.State) {
		t.Helper()
		l.Await(90*time.Second, fmt.Sprint(promise, " and ", forwarding), func(r status.Route) bool {
			return r.State == forwarding && r.Promise != nil && r.Promise.State == promise
		})
		if want, text := strings.ToUpper(fmt.Sprintf("198.19.0.0/24  %s  promise %s", forwarding, promise)), l.Run("lab status"); !strings.Contains(text, want) {
			t.Errorf("no %q in\n%s", want, text)
		}
	}
	notice := func(kind status.AlertKind) (found status.Alert) {
		Eventually(t, string(kind), func() bool {
			text, _ := os.ReadFile(events)
			return slices.ContainsFunc(slices.Collect(strings.Lines(string(text))), func(line string) bool {
				found = status.Alert{}
				return json.Unmarshal([]byte(line), &found) == nil && found.Kind == kind
			})
		})
		if found.Attachment() == nil {
			t.Fatalf("nothing is attached to %+v", found)
		}
		Write(t, i.C.Dir, "attached.json", string(found.Attachment().Content))
		return found
	}
	see(status.Kept, status.OK)

	l.Run("lab fault divert")
	see(status.Kept, status.Faulty)
	if text := notice(status.RouteFault).Text(); !strings.Contains(text, "AS64497 signed") || !strings.Contains(text, "own measurement, not proof for a third party") {
		t.Errorf("the forwarding alert says:\n%s", text)
	}
	if out := i.C.Run("routeproof", "spider", "announcement", "attached.json", "--keys", "state/neighbors"); !strings.Contains(out, "198.19.0.0/24 with the path 64497 64498 64499") {
		t.Errorf("the announcement says: %s", out)
	}

	// x now has the shortest route, and e keeps to r's.
	i.BIRDElector(map[*island.Site]string{i.R: "bgp_local_pref = 200;"})
	i.X.Routes["198.19.0.0/24"] = ""
	i.X.Route()
	see(status.Broken, status.Faulty)
	notice(status.PromiseBroken)
	i.C.Run("routeproof", "spider", "evidence", "verify", "attached.json", "--keys", "state/neighbors")
	metrics, _, _ := l.Get(t.Context(), "v", "http://"+status.DefaultAddress+"/metrics")
	for _, want := range []string{`routeproof_verifier_route_promises{state="broken"} 1`, `routeproof_verifier_alerts{kind="promise_broken"} 1`} {
		if !strings.Contains(metrics, want) {
			t.Errorf("no %s in the metrics", want)
		}
	}

	l.Run("lab fault none")
	see(status.Broken, status.OK)
	wantPromiseOnPage(l)

	// Without its recorder the verifier knows nothing, and calls nothing recovered.
	Check(t, i.V.Recorder.Process.Kill())
	see(status.Unchecked, status.OK)
	if !slices.ContainsFunc(l.CLIStatus().Alerts, func(a status.Alert) bool { return a.Kind == status.PromiseBroken }) {
		t.Error("the breach was cleared")
	}
}

func wantPromiseOnPage(l *Lab) {
	proxy := httputil.NewSingleHostReverseProxy(Must(url.Parse("http://" + status.DefaultAddress)))
	proxy.Transport = &http.Transport{DialContext: l.Dialer("v"), DisableKeepAlives: true}
	server := httptest.NewServer(proxy)
	defer server.Close()
	b := NewBrowser(l.T)
	b.Do(chromedp.Navigate(server.URL))
	b.Await("#routes .badge", "ok|promise broken")
	b.Await("#detail p", "which its promise ranks lower")
	b.Await("#neighbours td", "AS64497|broken|public/1 > public/2")
	if picture := os.Getenv("ROUTEPROOF_SCREENSHOT"); picture != "" {
		Check(l.T, os.WriteFile(picture, Must(chromedp.Run(b.Ctx, chromedp.FullScreenshot(100))), 0o644))
	}
	b.Do(chromedp.Navigate("about:blank"))
}

// verify runs the command against the elector, and checks that its exit status fits.
func verify(s *island.Site, args ...string) recorder.Outcome {
	s.T.Helper()
	out, all, code := s.Try(append([]string{"routeproof", "spider", "verify", "--json", fmt.Sprint("AS", ASE)}, args...)...)
	var result struct{ Outcomes []recorder.Outcome }
	if json.Unmarshal([]byte(out), &result) != nil || len(result.Outcomes) != 1 || (code == 0) != (result.Outcomes[0].State == status.Kept) {
		s.T.Fatalf("verify on %s: exit status %d\n%s", s.Name, code, all)
	}
	return result.Outcomes[0]
}
