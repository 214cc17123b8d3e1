package recorder

import (
	"fmt"
	"io"
	"net/http"
	"net/netip"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/routeproof/routeproof/internal/bgp/rib"
	"github.com/routeproof/routeproof/internal/ops/status"
	"github.com/routeproof/routeproof/internal/promise/evidence"
	"github.com/routeproof/routeproof/internal/promise/recorder/peering"
	"github.com/routeproof/routeproof/internal/promise/route"
	"github.com/routeproof/routeproof/internal/promise/sign"
	. "github.com/routeproof/routeproof/internal/testbed/testenv"
)

func (n *node) ask(prefix netip.Prefix, path ...uint32) status.Promise {
	questions := []status.Question{{Prefixes: []netip.Prefix{prefix}, ASPath: path, Cite: true}}
	return Must(status.Call[status.Answers](n.t.Context(), n.host+":18483", status.QuestionsPath, &questions)).Promises[0]
}

func (n *node) wantPromise(want status.PromiseState, prefix netip.Prefix, path ...uint32) {
	n.t.Helper()
	if got := n.ask(prefix, path...); got.State != want {
		n.t.Errorf("%s over %v is %s; want %s", prefix, path, got, want)
	}
}

func TestThreeNetworksAtOnePoint(t *testing.T) {
	w := newTrio(t, "ams")
	o := w.c.awaitState(status.Kept)
	if o.Routes != 4 || o.Reannounced != 3 || !slices.Equal(o.Witnesses, []uint32{asP}) {
		t.Errorf("%+v", o)
	}
	inside := netip.MustParsePrefix("198.51.100.64/26")
	w.c.wantPromise(status.Kept, inside, asE, asP)
	w.c.wantPromise(status.Unchecked, one, asE, asN)
	w.c.wantPromise(status.Unchecked, netip.MustParsePrefix("198.18.0.0/24"), asE)
	w.c.wantPromise(status.NoPromise, one, asN)
	if a := w.c.ask(inside, asE, asP).Announcement; a == nil || a.Prefix != one || w.c.ask(one, asE, asN).Announcement != nil {
		t.Errorf("the citation is %v", a)
	}

	// The neighbour without a recorder has a route as good, which is no breach, and then a worse one.
	w.e.sends(w.c, route.Via(asE, asN, asOrigin), two)
	w.e.sends(w.c, route.Null, one)
	w.e.sends(w.c, long.Prepend(asE), three)
	w.c.await("the new route", func() bool { return w.c.ask(two, asE, asN).Announcement != nil })
	w.c.wantPromise(status.Unchecked, two, asE, asN)
	for o.Total < 2 {
		o = w.c.awaitState(status.Broken)
	}
	for i, kind := range []string{"withheld", "better-route"} {
		file := Must(evidence.Load(o.Findings[i].Evidence.Path))
		if v, err := file.Verify(sign.RingOf(w.e.key)); err != nil || v.Kind != kind || v.Accused != asE {
			t.Errorf("%+v, %v", v, err)
		}
	}
	if a := w.c.awaitAlert(status.PromiseBroken); a.Attachment() == nil {
		t.Errorf("%+v", a)
	}
	w.c.wantPromise(status.Broken, three, asE, asN)
	w.c.watch("the good route to be verified", func(Outcome) bool { return true })
	w.c.wantPromise(status.Kept, two, asE, asN)
	t.Run("metrics", func(t *testing.T) { wantSoundMetrics(t, w.c.host+":18483") })

	// A restart forgets the verdict, and must not take that for a recovery.
	w.c.stop()
	w.c.start()
	w.converge()
	w.c.await("the link", func() bool { return w.c.status().Neighbours[0].Doubt == "" })
	if _, firing := w.c.alerting(status.PromiseBroken); !firing {
		t.Error("the alert cleared by itself")
	}
	w.c.wantPromise(status.Unchecked, three, asE, asP)
	w.c.awaitState(status.Kept)
	w.c.await("the recovery", func() bool { _, firing := w.c.alerting(status.PromiseBroken); return !firing })
}

func wantSoundMetrics(t *testing.T, address string) {
	Tools(t, "promtool")
	response, err := http.Get("http://" + address + "/metrics")
	Check(t, err)
	defer response.Body.Close()
	metrics := string(Must(io.ReadAll(response.Body)))
	rules := filepath.Join(Root(t), "packaging", "monitoring", "recorder-rules.yml")
	for _, args := range [][]string{{"check", "metrics"}, {"check", "rules", rules}} {
		promtool := exec.CommandContext(t.Context(), "promtool", args...)
		promtool.Stdin = strings.NewReader(metrics)
		if out, err := promtool.CombinedOutput(); err != nil {
			t.Errorf("%v: %s", err, out)
		}
	}
	for _, name := range regexp.MustCompile(`routeproof_\w+`).FindAllString(string(Must(os.ReadFile(rules))), -1) {
		if !strings.Contains(metrics, "# TYPE "+name+" ") && name != "routeproof_spider_notices_queued" { // this recorder has no output
			t.Errorf("the recorder does not serve %s", name)
		}
	}
	if want := `routeproof_spider_promise_state{kind="classes",neighbor="64500",state="broken"} 1`; !strings.Contains(metrics, want) {
		t.Errorf("no %s", want)
	}
}

// TestNoFaultBecomesAnAccusation has the decisions. These show that a real feed and a real
// connection tell the parts when they are down.
func TestLostConnectionsAccuseNobody(t *testing.T) {
	t.Parallel()
	for alarm, c := range map[status.AlertKind]struct {
		fault func(trio)
		state status.PromiseState
	}{
		status.RecorderDown: {func(w trio) {
			w.p.stop()
			w.e.sees(rib.Received, asP, route.Null, one)
			w.e.sends(w.c, long.Prepend(asE), one)
		}, status.Kept},
		status.FeedDown: {func(w trio) { w.e.router.Close(); w.p.sees(rib.Sent, asE, route.Via(asP), one) }, status.Unchecked},
	} {
		t.Run(string(alarm), func(t *testing.T) {
			w := newTrio(t, "")
			c.fault(w)
			until := time.Now().Add(peering.MinWindow + 1500*time.Millisecond)
			w.c.watch("a window to pass", func(o Outcome) bool { return o.State == c.state && o.Committed.After(until) })
			if w.e.awaitAlert(alarm); c.state == status.Unchecked {
				w.c.wantPromise(status.Unchecked, one, asE)
			}
		})
	}
}

func TestNewPromisesAndOldCommitments(t *testing.T) {
	w := newTrio(t, "")
	old := w.c.awaitState(status.Kept)
	w.e.write("promise.toml", strings.Replace(fmt.Sprintf(shortestPromise, ""), "any > null", "null > any", 1))
	w.e.reloads <- w.e.load()
	if o := w.c.awaitState(status.Broken); o.Findings[0].Kind != "forbidden-export" {
		t.Errorf("%+v", o)
	}
	request := Request{Neighbour: asE, At: old.Committed}
	if o := Must(status.Call[[]Outcome](t.Context(), w.c.host+":18483", status.VerifyPath, &request))[0]; o.State != status.Kept || !o.Committed.Equal(old.Committed) {
		t.Errorf("%+v", o)
	}
	w.c.wantPromise(status.Broken, one, asE, asP)
	for request, want := range map[Request]string{{Neighbour: asN}: "not enrolled", {Neighbour: asP}: "no terms", {Neighbour: asE, At: time.Now().Add(-day)}: "no commitment came", {Neighbour: asE, At: time.Unix(1, 0)}: "retention is"} {
		if _, err := w.c.checker.Verify(t.Context(), time.Now(), request); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%+v: %v", request, err)
		}
	}
}

func TestALostLogIsNoticedAndHeals(t *testing.T) {
	w := newTrio(t, "")
	w.e.stop()
	Check(t, os.RemoveAll(w.e.load().logDir()))
	w.e.start()
	w.converge()
	if a := w.e.awaitAlert(status.LogDamaged); !strings.Contains(a.Reason, "holds this recorder's signed head") {
		t.Errorf("%+v", a)
	}
	w.awaitBacked()
}
