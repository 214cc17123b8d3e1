package dataplane

import (
	"cmp"
	"context"
	"crypto/tls"
	"encoding/json"
	"fmt"
	"math/rand/v2"
	"net/http"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sync/errgroup"

	. "github.com/routeproof/routeproof/e2e/internal/harness"
	"github.com/routeproof/routeproof/internal/ops/status"
	"github.com/routeproof/routeproof/internal/probe/frame"
	"github.com/routeproof/routeproof/internal/probe/protocol"
	"github.com/routeproof/routeproof/internal/sys/clock"
	"github.com/routeproof/routeproof/internal/testbed/lab"
	. "github.com/routeproof/routeproof/internal/testbed/testenv"
	"github.com/routeproof/routeproof/internal/trust/pki"
	"github.com/routeproof/routeproof/internal/trust/portal"
	"github.com/routeproof/routeproof/loadgen"
)

// A witness remembers every four IDs in a row that a flow carried from v to e,
// and every grant that the verifier has held.
type witness struct {
	l      *Lab
	seen   map[uint64][]time.Duration
	grants map[protocol.GrantID]protocol.Grant
}

func (w *witness) watch(ctx context.Context) error {
	windows := map[frame.Flow]uint64{}
	return w.l.Capture(ctx, "e", "v", func(ip frame.IPv4, at time.Duration) bool {
		if flow := ip.Flow(); flow.Destination == lab.Sink.Addr().As4() {
			windows[flow] = windows[flow]<<16 | uint64(ip.ID())
			w.seen[windows[flow]] = append(w.seen[windows[flow]], at)
		}
		return true
	})
}

func (w *witness) noteGrants() {
	for _, path := range Must(filepath.Glob(w.l.Path("v", "verifier-state", "grants", "*.json"))) {
		var stored struct {
			Record struct{ Grant protocol.Grant }
		}
		if data, err := os.ReadFile(path); err == nil { // it may just have been used up
			Check(w.l.T, json.Unmarshal(data, &stored))
			w.grants[stored.Record.Grant.ID] = stored.Record.Grant
		}
	}
}

// uses returns when each secret that was used crossed the link.
func (w *witness) uses() (all [][]time.Duration) {
	for _, g := range w.grants {
		e := protocol.NewExpander(g)
		for i := range g.Count {
			if times := w.seen[e.Secret(i)]; times != nil {
				all = append(all, times)
			}
		}
	}
	return all
}

// portalStatus asks a node's portal, as the verifier does.
func portalStatus(l *Lab, node, from string) (s portal.Status) {
	identity := l.Path("v", "for-"+node)
	client := http.Client{Timeout: time.Minute, Transport: &http.Transport{DialContext: l.Dialer("v"), DisableKeepAlives: true, TLSClientConfig: &tls.Config{
		RootCAs: Must(pki.LoadPool(l.Path(node, "ca.crt"))), Certificates: []tls.Certificate{Must(pki.LoadPair(identity+".crt", identity+".key"))},
	}}}
	response, err := client.Get(fmt.Sprintf("https://%s:8443%s", lab.Address(node, from), portal.StatusPath))
	Check(l.T, err)
	defer response.Body.Close()
	Check(l.T, json.NewDecoder(response.Body).Decode(&s))
	return s
}

// TestKilledDaemons kills as many times as $ROUTEPROOF_KILLS says. It ends a
// daemon politely after every fourth kill, as an upgrade does.
func TestKilledDaemons(t *testing.T) {
	kills := Must(strconv.Atoi(cmp.Or(os.Getenv("ROUTEPROOF_KILLS"), "10")))
	// Grants are small enough that new ones are issued, and large enough to outlast a kill half spent.
	l := StartLab(t, 1, lab.Settings{Traffic: true, Provers: []string{"e", "r"}, ProbeRate: 50, Extra: map[string]string{"verifier": "grant_size = 3000"}})
	w := witness{l, map[uint64][]time.Duration{}, map[protocol.GrantID]protocol.Grant{}}
	ctx, stop := context.WithCancel(t.Context())
	defer stop()
	var traffic errgroup.Group
	var report loadgen.Report
	traffic.Go(func() error { return w.watch(ctx) })
	traffic.Go(func() error {
		return l.Do("src", func() (err error) {
			report, err = loadgen.Send(ctx, loadgen.Options{To: lab.Sink, Duration: time.Hour, PacketsPerSecond: 2000, Sizes: []int{200}, Flows: 16, Burst: 8})
			return err
		})
	})

	random := rand.New(rand.NewPCG(1, uint64(kills)))
	nap := func(longest time.Duration) { time.Sleep(time.Duration(random.Int64N(int64(longest)))) }
	victims := [][2]string{{"v", "verifier"}, {"e", "prover"}, {"r", "setup-server"}, {"r", "prover"}, {"e", "setup-server"}}
	restart := func(d [2]string, signal syscall.Signal) {
		nap(2 * time.Second)
		l.Kill(d[0], d[1], signal)
		w.noteGrants()
		nap(500 * time.Millisecond)
		Check(t, l.Start(ctx, d[0], d[1]))
	}
	for i := range kills {
		if i%len(victims) == 0 {
			random.Shuffle(len(victims), func(a, b int) { victims[a], victims[b] = victims[b], victims[a] })
		}
		if restart(victims[i%len(victims)], syscall.SIGKILL); i%4 == 3 {
			restart(victims[random.IntN(len(victims))], syscall.SIGTERM)
		}
	}

	// An alert that the last kill had earned would come before these probes are settled.
	settled := l.AwaitOK().Provers[1].Sent
	l.AwaitProbes(settled + 250)
	if s := l.CLIStatus(); len(s.AlertHistory) > 0 || s.Routes[0].State != status.OK {
		t.Errorf("the route is %s, after the alerts %+v", s.Routes[0].State, s.AlertHistory)
	}

	l.Kill("v", "verifier", syscall.SIGKILL)
	died := clock.Now()
	w.noteGrants()
	time.Sleep(4 * time.Second)
	stop()
	Check(t, traffic.Wait())
	if report.SentPackets == 0 || report.ReceivedPackets != report.SentPackets {
		t.Errorf("%d of %d packets arrived", report.ReceivedPackets, report.SentPackets)
	}

	uses := w.uses()
	for _, times := range uses {
		if len(times) > 1 {
			t.Errorf("a secret was used at each of %v", times)
		}
		if late := times[0] - died; late > 2*time.Second {
			t.Errorf("a secret was used %v after the verifier died", late)
		}
	}
	if len(uses) < 500 || len(w.grants) < 4 {
		t.Errorf("only %d secrets of %d grants were seen", len(uses), len(w.grants))
	}

	kept := slices.Concat(portalStatus(l, "e", "v").Grants, portalStatus(l, "r", "e").Grants)
	for id := range w.grants {
		if !slices.ContainsFunc(kept, func(g portal.GrantState) bool { return g.ID == id }) {
			t.Errorf("its portal has lost the grant %s", id)
		}
	}
	t.Logf("%d kills; %d packets; %d secrets of %d grants", kills, report.SentPackets, len(uses), len(w.grants))
}
