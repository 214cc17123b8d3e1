package recorder

import (
	"context"
	"flag"
	"fmt"
	"log/slog"
	"net/netip"
	"os"
	"path/filepath"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/routeproof/routeproof/internal/bgp/bmpgen"
	"github.com/routeproof/routeproof/internal/bgp/rib"
	"github.com/routeproof/routeproof/internal/ops/status"
	"github.com/routeproof/routeproof/internal/promise/route"
	. "github.com/routeproof/routeproof/internal/testbed/testenv"
)

// These tests wait for windows to pass and use little CPU, so they all run at once.
func TestMain(m *testing.M) {
	flag.Parse()
	_ = flag.Set("test.parallel", "32")
	m.Run()
}

// A node is a recorder in this process, on a loopback address of its own, and a router
// that the test plays over BMP.
type node struct {
	*recorder
	t          *testing.T
	asn        uint32
	host, path string
	router     *bmpgen.Router
	reloads    chan *Config
	output     lockedLog
	stop       func()
}

var hosts atomic.Int32

func newNode(t *testing.T, asn uint32, head string, neighbours ...uint32) *node {
	n := &node{t: t, asn: asn, host: fmt.Sprintf("127.%d.%d.%d", 1+os.Getpid()>>8%250, os.Getpid()%256, hosts.Add(1)), path: filepath.Join(t.TempDir(), "spider.toml")}
	n.write("spider.toml", configText(asn, n.host, head, neighbours...))
	t.Cleanup(func() {
		if t.Failed() {
			t.Logf("AS%d:\n%s", asn, &n.output)
		}
	})
	return n
}

func (n *node) write(name, text string) {
	Check(n.t, os.WriteFile(filepath.Join(filepath.Dir(n.path), name), []byte(text), 0o600))
}

func (n *node) load() *Config { return Must(LoadConfig(n.path)) }

func (n *node) start() *node {
	ctx, cancel := context.WithCancel(n.t.Context())
	r, done := Must(open(n.load(), slog.New(slog.NewTextHandler(&n.output, nil)))), make(chan error, 1)
	n.recorder, n.reloads = r, make(chan *Config)
	go func() { done <- r.run(ctx, n.load(), n.reloads) }()
	n.stop = sync.OnceFunc(func() {
		cancel()
		Check(n.t, <-done)
		Check(n.t, r.log.Journal.Close())
	})
	n.t.Cleanup(n.stop)
	n.connectRouter()
	return n
}

func (n *node) connectRouter() {
	n.router = Must(bmpgen.Connect(n.t.Context(), n.host+":11019", 200*time.Millisecond))
}

func (n *node) enrolWith(host *node) {
	Must(n.load().Roster().Enrol(n.t.Context(), Must(host.load().Roster().Invite(time.Now(), n.asn, time.Hour))))
}

func (n *node) sees(view rib.View, neighbour uint32, r route.Route, prefixes ...netip.Prefix) {
	for _, p := range prefixes {
		Check(n.t, n.router.Send(bmpgen.Monitoring(neighbour, view, bmpgen.BGP(r, p))))
	}
}

// sends is an UPDATE that both routers see.
func (n *node) sends(to *node, r route.Route, prefixes ...netip.Prefix) {
	n.sees(rib.Sent, to.asn, r, prefixes...)
	to.sees(rib.Received, n.asn, r, prefixes...)
}

func (n *node) await(what string, done func() bool) {
	n.t.Helper()
	for deadline := time.Now().Add(time.Minute); !done(); time.Sleep(50 * time.Millisecond) {
		if time.Now().After(deadline) {
			n.t.Fatalf("AS%d gave up waiting for %s:\n%s", n.asn, what, n.status().Text())
		}
	}
}

func (n *node) alerting(kind status.AlertKind) (a status.Alert, firing bool) {
	alerts := n.status().Alerts
	if i := slices.IndexFunc(alerts, func(a status.Alert) bool { return a.Kind == kind }); i >= 0 {
		return alerts[i], true
	}
	return a, false
}

func (n *node) awaitAlert(kind status.AlertKind) (a status.Alert) {
	n.t.Helper()
	n.await(string(kind), func() (firing bool) { a, firing = n.alerting(kind); return firing })
	return a
}

// watch verifies each commitment of the elector from now on, until done. Unless that is
// what it waits for, a breach ends the test.
func (n *node) watch(what string, done func(Outcome) bool) (o Outcome) {
	n.t.Helper()
	last := time.Now()
	n.await(what, func() bool {
		if promises := n.checker.Promises(time.Now(), asE); promises == nil || !promises[0].Committed.After(last) {
			return false
		}
		o = Must(n.checker.Verify(n.t.Context(), time.Now(), Request{Neighbour: asE, Extended: true}))[0]
		last = o.Committed
		if o.State == status.Broken && !done(o) {
			n.t.Fatalf("waiting for %s:\n%s", what, o.Text())
		}
		return done(o)
	})
	return o
}

func (n *node) awaitState(state status.PromiseState) Outcome {
	n.t.Helper()
	return n.watch(string(state), func(o Outcome) bool { return o.State == state })
}

// A trio is the smallest deployment.
type trio struct{ e, p, c *node }

func newTrio(t *testing.T, point string) trio {
	t.Parallel()
	head := fmt.Sprintf("point = %q", point)
	e := newNode(t, asE, head+"\npromise = \"promise.toml\"", asP, asC)
	e.write("promise.toml", fmt.Sprintf(shortestPromise, point))
	w := trio{e.start(), newNode(t, asP, head, asE).start(), newNode(t, asC, head, asE).start()}
	w.p.enrolWith(w.e)
	w.c.enrolWith(w.e)
	w.c.enrolWith(w.p)
	w.converge()
	w.awaitBacked()
	return w
}

// awaitBacked waits until the routes are old enough to need their re-announcements.
func (w trio) awaitBacked() {
	w.c.watch("three re-announcements", func(o Outcome) bool { return o.State == status.Kept && o.Reannounced == 3 })
}

func (w trio) converge() {
	w.p.sends(w.e, short, one, two, three)
	w.e.sees(rib.Received, asN, long, one, two, three)
	w.e.sends(w.c, short.Prepend(asE), one, two, three)
	w.e.sends(w.p, route.Via(asE), netip.MustParsePrefix("192.0.2.0/25"))
	w.c.sends(w.e, route.Via(asC), netip.MustParsePrefix("192.0.2.128/25"))
}
