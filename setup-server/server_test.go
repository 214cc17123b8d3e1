package setupserver

import (
	"bytes"
	"context"
	"crypto/tls"
	"encoding/hex"
	"log/slog"
	"net"
	"net/http"
	"net/netip"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"testing"
	"time"

	"go.uber.org/goleak"

	"github.com/routeproof/routeproof/internal/config"
	"github.com/routeproof/routeproof/internal/pki"
	"github.com/routeproof/routeproof/internal/portal"
	. "github.com/routeproof/routeproof/internal/testenv"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

const testConfig = `role = "setup-server"
asn = 64498
state_dir = "state"
metrics_listen = ""
cert = "server.crt"
key = "server.key"
client_ca = "ca.crt"
account = [
	{name = "alice", role = "verifier", return_prefixes = ["192.0.2.0/24"], quota = 1000},
	{name = "bob", role = "verifier", return_prefixes = ["203.0.113.0/24"]},
	{name = "east", role = "prover"},
	{name = "west", role = "prover"},
]`

var request = portal.GrantRequest{Predecessor: 64497, Count: 600, ReturnPrefix: netip.MustParsePrefix("192.0.2.1/32")}

type testPortal struct {
	t        *testing.T
	dir, url string
	reloads  chan *Config
	stop     func() (logs string)
}

func start(t *testing.T) *testPortal {
	p := &testPortal{t: t, dir: t.TempDir(), reloads: make(chan *Config)}
	ca, foreign := Must(pki.NewAuthority("ca", time.Hour)), Must(pki.NewAuthority("foreign", time.Hour))
	for name, id := range map[string]*pki.Identity{
		"ca": ca, "foreign": foreign, "server": Must(ca.IssueServer(net.IPv4(127, 0, 0, 1), time.Hour)),
		"impostor": Must(foreign.IssueClient("east", time.Hour)),
	} {
		Check(t, id.Save(filepath.Join(p.dir, name)))
	}
	for _, name := range []string{"alice", "bob", "east", "west", "stranger"} {
		Check(t, Must(ca.IssueClient(name, time.Hour)).Save(filepath.Join(p.dir, name)))
	}
	path := filepath.Join(p.dir, "portal.toml")
	Check(t, os.WriteFile(path, []byte(testConfig), 0o600))
	listener := Must(new(net.ListenConfig).Listen(t.Context(), "tcp", "127.0.0.1:0"))
	p.url = "https://" + listener.Addr().String()

	ctx, cancel := context.WithCancel(t.Context())
	var logs bytes.Buffer
	done := make(chan error)
	go func() {
		done <- serve(ctx, Must(LoadConfig(path)), listener, p.reloads, slog.New(slog.NewTextHandler(&logs, nil)))
	}()
	p.stop = sync.OnceValue(func() string {
		cancel()
		Check(t, <-done)
		return logs.String()
	})
	t.Cleanup(func() { p.stop() })
	return p
}

func (p *testPortal) trusting(ca, name string) *portal.Client {
	in := func(file string) config.Text { return config.Text(filepath.Join(p.dir, file)) }
	var c config.Checker
	client := portal.NewClient(&c, "portal", portal.Access{URL: config.Text(p.url), CA: in(ca + ".crt"), Cert: in(name + ".crt"), Key: in(name + ".key")})
	Check(p.t, c.Err())
	p.t.Cleanup(client.Close)
	return client
}

func (p *testPortal) as(name string) *portal.Client { return p.trusting("ca", name) }

func errorOf[T any](_ T, err error) error { return err }

func TestNobodyElseGetsASeed(t *testing.T) {
	p, ctx := start(t), t.Context()
	grant := Must(p.as("alice").Grant(ctx, request))
	Check(t, grant.Validate())
	changed := func(change func(*portal.GrantRequest)) error {
		r := request
		change(&r)
		return errorOf(p.as("alice").Grant(ctx, r))
	}
	for want, err := range map[string]error{
		"alice is not a prover account":        errorOf(p.as("alice").Feed(ctx, portal.FeedRequest{})),
		"east is not a verifier account":       errorOf(p.as("east").Grant(ctx, request)),
		"stranger is not a verifier account":   errorOf(p.as("stranger").Grant(ctx, request)),
		"portal " + p.url:                      errorOf(p.as("impostor").Feed(ctx, portal.FeedRequest{})),
		"is not trusted":                       errorOf(p.trusting("foreign", "alice").Status(ctx)),
		"outside the return prefixes of":       errorOf(p.as("bob").Grant(ctx, request)),
		"192.0.2.0/23 is outside":              changed(func(r *portal.GrantRequest) { r.ReturnPrefix = netip.MustParsePrefix("192.0.2.0/23") }),
		"ask for 1 to 16777216":                changed(func(r *portal.GrantRequest) { r.Count = 1<<24 + 1 }),
		"more than its quota of 1000":          changed(func(*portal.GrantRequest) {}),
		"larger than the limit of 262144 byte": errorOf(p.as("east").Feed(ctx, portal.FeedRequest{Epoch: strings.Repeat("x", maxRequest)})),
	} {
		if err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
	if others := Must(p.as("bob").Status(ctx)).Grants; len(others) > 0 {
		t.Errorf("bob sees %v", others)
	}

	pair := Must(pki.LoadPair(filepath.Join(p.dir, "alice.crt"), filepath.Join(p.dir, "alice.key")))
	for name, settings := range map[string]*tls.Config{
		"no certificate": {},
		"TLS 1.2":        {MaxVersion: tls.VersionTLS12, Certificates: []tls.Certificate{pair}},
	} {
		settings.RootCAs = Must(pki.LoadPool(filepath.Join(p.dir, "ca.crt")))
		client := http.Client{Transport: &http.Transport{TLSClientConfig: settings, DisableKeepAlives: true}}
		if response, err := client.Do(Must(http.NewRequestWithContext(ctx, http.MethodGet, p.url+portal.StatusPath, nil))); err == nil {
			_ = response.Body.Close()
			t.Errorf("%s: %s", name, response.Status)
		}
	}

	if logs := p.stop(); strings.Contains(logs, hex.EncodeToString(grant.Seed[:8])) || !strings.Contains(logs, grant.ID.String()) {
		t.Errorf("the log must name the grant and not its seed:\n%s", logs)
	}
	if err := errorOf(p.as("alice").Status(ctx)); err == nil || !strings.Contains(err.Error(), "is unreachable (connect: connection refused); check url") {
		t.Errorf("with the portal down: %v", err)
	}
}

func TestAGrantIsReleasedOnceEveryRouterHasIt(t *testing.T) {
	p, ctx := start(t), t.Context()
	alice := p.as("alice")
	grant := Must(alice.Grant(ctx, request))
	wantInstalled := func(want bool) portal.Status {
		t.Helper()
		s := Must(alice.Status(ctx))
		if len(s.Grants) != 1 || s.Grants[0] != (portal.GrantState{ID: grant.ID, Installed: want}) {
			t.Fatalf("%+v, want installed = %v", s.Grants, want)
		}
		return s
	}
	feed := Must(p.as("east").Feed(ctx, portal.FeedRequest{Epoch: "another database", Received: 99, Installed: 99, Neighbors: []uint32{64497}}))
	if len(feed.Grants) != 1 || feed.Grants[0] != grant {
		t.Fatalf("%+v", feed)
	}
	wantInstalled(false)
	// Received stays at zero, so that the portal answers without waiting.
	Must(p.as("west").Feed(ctx, portal.FeedRequest{Epoch: feed.Epoch, Neighbors: []uint32{64510}}))
	Must(p.as("east").Feed(ctx, portal.FeedRequest{Epoch: feed.Epoch, Installed: feed.Cursor, Neighbors: []uint32{64497}}))
	wantInstalled(false)
	Must(p.as("west").Feed(ctx, portal.FeedRequest{
		Epoch: feed.Epoch, Installed: feed.Cursor, Neighbors: []uint32{64510},
		Outages: []portal.Outage{{FromMSAgo: 5000, ToMSAgo: 4000, Cause: portal.RingOverflow}},
	}))
	if s := wantInstalled(true); len(s.Outages) != 1 || s.Outages[0].FromMSAgo < 5000 || s.ProversOnline != 2 {
		t.Errorf("%+v", s)
	}

	elsewhere := request
	elsewhere.Predecessor, elsewhere.Count = 64511, 1
	if _, err := alice.Grant(ctx, elsewhere); err == nil || !strings.Contains(err.Error(), "no prover of AS64498 faces AS64511") {
		t.Errorf("for an unknown predecessor: %v", err)
	}
}

func TestReloadChangesAccountsButNotTheAS(t *testing.T) {
	p := start(t)
	for _, change := range [][2]string{{"64498", "64499"}, {`"bob"`, `"stranger"`}, {`"bob"`, `"stranger"`}} {
		path := filepath.Join(p.dir, "next.toml")
		Check(t, os.WriteFile(path, []byte(strings.Replace(testConfig, change[0], change[1], 1)), 0o600))
		p.reloads <- Must(LoadConfig(path))
	}
	if Must(p.as("stranger").Status(t.Context())).ASN != 64498 || errorOf(p.as("bob").Status(t.Context())) == nil || !strings.Contains(p.stop(), "changing asn needs a restart") {
		t.Errorf("the log:\n%s", p.stop())
	}
}

func TestFleetForgetsSilentRoutersAndBoundsOutages(t *testing.T) {
	now := time.Now()
	f := newFleet(map[string]account{"east": {role: config.Prover}, "west": {role: config.Prover}}, now)
	beat := func(after time.Duration) int64 {
		now = now.Add(after)
		installed, _ := f.heartbeat("east", portal.FeedRequest{Installed: 5, Outages: []portal.Outage{{FromMSAgo: 500, Cause: portal.Overload}}}, now)
		return installed
	}
	if beat(time.Second) != 0 || beat(1100*time.Millisecond) != 0 || len(f.outages) != 1 || beat(2*time.Second) != 5 {
		t.Errorf("west must hold grants back for three seconds, and adjacent outages merge: %+v", f.outages)
	}
	for range 100 {
		beat(2 * time.Second)
	}
	if online, outages := f.health(now); online != 1 || len(outages) != outageCount {
		t.Errorf("%d online, %d outages", online, len(outages))
	}
	for want, heartbeat := range map[int]time.Time{1: now.Add(-time.Second), 0: now} {
		beat(0)
		f.hangUp("east", heartbeat)
		if online, _ := f.health(now); online != want {
			t.Errorf("%d online after a hang-up, want %d", online, want)
		}
	}
}
