package compat

import (
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/cilium/ebpf/link"

	. "github.com/routeproof/routeproof/e2e/internal/harness"
	"github.com/routeproof/routeproof/e2e/internal/release"
	"github.com/routeproof/routeproof/internal/ops/status"
	"github.com/routeproof/routeproof/internal/testbed/lab"
	. "github.com/routeproof/routeproof/internal/testbed/testenv"
)

type daemon struct{ node, role string }

var (
	verifier = daemon{"v", "verifier"}
	provers  = []daemon{{"e", "prover"}, {"r", "prover"}, {"p", "prover"}}
	portals  = []daemon{{"e", "setup-server"}, {"r", "setup-server"}, {"p", "setup-server"}}
)

func node(l *Lab, name string) place { return func(f func() error) error { return l.Do(name, f) } }

func start(l *Lab, binary string, daemons ...daemon) {
	l.T.Helper()
	l.Binary = binary
	for _, d := range daemons {
		Check(l.T, l.Start(l.T.Context(), d.node, d.role))
	}
}

func stop(l *Lab, daemons ...daemon) {
	l.T.Helper()
	for _, d := range daemons {
		Check(l.T, l.Stop(d.node, d.role))
	}
}

// wipeState removes the files of a daemon's state that match a pattern, of which there must be one.
func wipeState(l *Lab, d daemon, pattern string) {
	l.T.Helper()
	for _, name := range (folder{t: l.T, dir: l.Path(d.node)}).each(filepath.Join(d.role+"-state", pattern)) {
		Check(l.T, os.RemoveAll(l.Path(d.node, name)))
	}
}

// mixedLab starts a lab in which some daemons are the release's.
func mixedLab(t *testing.T, r release.Release, s lab.Settings, old ...daemon) *Lab {
	t.Parallel()
	l := NewLab(t)
	l.Binaries = map[string]string{}
	for _, d := range old {
		l.Binaries[d.node+"/"+d.role] = r.Binary(t)
	}
	s.Traffic = true
	l.StartUp(s)
	l.Binaries = nil
	return l
}

func oldLab(t *testing.T, r release.Release, s lab.Settings) *Lab {
	return mixedLab(t, r, s, slices.Concat(portals, provers, []daemon{verifier})...)
}

// wantProtocols wants the status to give version 1 for the old provers, and 2 for the others.
// The old verifier gives none.
func wantProtocols(l *Lab, old ...daemon) {
	l.T.Helper()
	for i, p := range l.AwaitOK().Provers {
		want := 2
		if slices.Contains(old, verifier) {
			want = 0
		} else if slices.Contains(old, provers[i]) {
			want = 1
		}
		if p.Protocol != want {
			l.T.Errorf("want protocol %d in %+v", want, p)
		}
	}
}

// Between them, the two labs have every mixture of a verifier, a prover and a portal.
func TestOldAndNewDaemonsVerifyARoute(t *testing.T) {
	release.Each(t, func(t *testing.T, r release.Release) {
		for name, old := range map[string][]daemon{
			"old verifier": {verifier, provers[1], portals[2]},
			"new verifier": {provers[0], portals[0], portals[1], provers[2]},
		} {
			t.Run(name, func(t *testing.T) {
				l := mixedLab(t, r, lab.Settings{}, old...)
				l.WantAnswered(100)
				wantProtocols(l, old...)
				l.Run("lab fault divert")
				l.AwaitFault(status.Loss, ASE, ASR)
			})
		}
	})
}

func TestOldAndNewDaemonsShareEveryCarrier(t *testing.T) {
	release.Each(t, func(t *testing.T, r release.Release) {
		for name, s := range map[string]lab.Settings{
			"option": {Carrier: "option"}, "flow label": {IPv6: true, Carrier: "flow-label"}, "IPv6 option": {IPv6: true, Carrier: "option"},
		} {
			for side, old := range map[string][]daemon{"old verifier": {verifier}, "old prover": provers[:1]} {
				t.Run(name+", "+side, func(t *testing.T) {
					s.Provers = []string{"e"}
					l := mixedLab(t, r, s, old...)
					if route := l.AwaitOK(); route.Carrier != string(s.Carrier) || route.Provers[0].Invalid > 0 {
						t.Errorf("%+v", route)
					}
					wantProtocols(l, old...)
				})
			}
		}
	})
}

// pinnedPrograms returns the program of each link that is pinned in a lab.
func pinnedPrograms(l *Lab) map[link.ID]int {
	programs := map[link.ID]int{}
	for _, path := range Must(filepath.Glob(l.PinDir() + "/*/*")) {
		pinned := Must(link.LoadPinnedLink(path, nil))
		info := Must(pinned.Info())
		programs[info.ID] = int(info.Program)
		Check(l.T, pinned.Close())
	}
	return programs
}

// The portals stay down, so the new daemons have only what the old ones stored.
func TestUpgradeKeepsLinksAndSecrets(t *testing.T) {
	release.Each(t, func(t *testing.T, r release.Release) {
		l := oldLab(t, r, lab.Settings{})
		grants, stale := l.Path("v", "verifier-state", "grants"), t.TempDir()
		stop(l, verifier)
		Check(t, os.CopyFS(stale, os.DirFS(grants)))
		start(l, r.Binary(t), verifier)
		left := l.AwaitProbes(100).Provers[1].Secrets
		before := pinnedPrograms(l)
		stop(l, slices.Concat([]daemon{verifier}, provers, portals)...)

		start(l, Binary(), append(provers, verifier)...)
		l.WantAnswered(100)
		wantProtocols(l)
		const replayed = `hits_total{result="replayed"}`
		if now := l.AwaitOK().Provers[1].Secrets; now >= left || now < left*9/10 || l.ProverMetric("r", replayed) > 0 {
			t.Errorf("%d secrets were left, then %d, and %v were used again", left, now, l.ProverMetric("r", replayed))
		}
		after := pinnedPrograms(l)
		maps.DeleteFunc(after, func(id link.ID, _ int) bool { return before[id] == 0 }) // a newer release may have more
		if len(before) < 4 || !maps.EqualFunc(before, after, func(old, now int) bool { return old != now }) {
			t.Errorf("want the same links with other programs; they were %v, and are %v", before, after)
		}

		// A verifier that goes back to an older copy repeats secrets. The new prover knows which the old one answered.
		stop(l, verifier)
		wipeState(l, verifier, "grants")
		Check(t, os.CopyFS(grants, os.DirFS(stale)))
		answered := l.ProverMetric("r", `hits_total{result="answered"}`)
		start(l, Binary(), verifier)
		Eventually(t, "repeated secrets to be refused", func() bool { return l.ProverMetric("r", replayed) >= 20 })
		if again := l.ProverMetric("r", `hits_total{result="answered"}`) - answered; again > 20 {
			t.Errorf("%v secrets were answered a second time", again)
		}
	})
}

func scrapeLab(l *Lab) scrape {
	s := scrape{}
	s.add(l.T, node(l, "v"), status.DefaultAddress)
	s.add(l.T, node(l, "r"), "127.0.0.1:8480")
	s.add(l.T, node(l, "r"), "127.0.0.1:8481")
	return s
}

func TestUpgradeKeepsAnAlertAndTheMetrics(t *testing.T) {
	release.Each(t, func(t *testing.T, r release.Release) {
		// The output fails until its folder is made, so a notice is waiting at the upgrade.
		events := filepath.Join(t.TempDir(), "later", "events")
		l := oldLab(t, r, lab.Settings{Tables: fmt.Sprintf("[[alert.output]]\ntype = \"command\"\ncommand = [\"tee\", \"-a\", %q]\n"+
			"[[feed]]\ntype = \"bmp\"\nallow = [\"127.0.0.1\"]\n", events)})
		routeFault := func(a status.Alert) bool { return a.Kind == status.RouteFault }
		l.Run("lab fault divert")
		l.AwaitFault(status.Loss, ASE, ASR)
		alerts := l.AwaitStatus("the alert", func(s status.Status) bool { return slices.ContainsFunc(s.Alerts, routeFault) }).Alerts
		fired, before := alerts[slices.IndexFunc(alerts, routeFault)], scrapeLab(l)

		all := slices.Concat(portals, provers, []daemon{verifier})
		stop(l, all...)
		Check(t, os.Mkdir(filepath.Dir(events), 0o755))
		start(l, Binary(), all...)
		// r and p are silent, and only the old verifier has ever heard them.
		l.AwaitFault(status.Loss, ASE, ASR)
		wantSeries(t, before, scrapeLab(l))
		same := func(a status.Alert) bool { return a.ID == fired.ID && a.StartsAt.Equal(fired.StartsAt) }
		if s := l.CLIStatus(); !slices.ContainsFunc(s.Alerts, same) || !slices.ContainsFunc(s.AlertHistory, same) {
			t.Errorf("the alert %+v is not in both of %+v and %+v", fired, s.Alerts, s.AlertHistory)
		}

		l.Run("lab fault none")
		var notices []string
		Eventually(t, "the notice of the recovery", func() bool {
			text, _ := os.ReadFile(events) // none yet
			notices = nil
			for line := range strings.Lines(string(text)) {
				if strings.HasSuffix(line, "\n") && leaves(t, line)[".id"] == fired.ID {
					notices = append(notices, leaves(t, line)[".status"])
				}
			}
			return slices.Contains(notices, "resolved")
		})
		if !slices.Equal(notices, []string{"firing", "resolved"}) {
			t.Errorf("the output got %q", notices)
		}
	})
}
