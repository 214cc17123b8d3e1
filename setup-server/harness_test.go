package setupserver

import (
	"bytes"
	"context"
	"crypto/tls"
	"io"
	"log/slog"
	"net"
	"net/http"
	"net/netip"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"go.uber.org/goleak"

	"github.com/routeproof/routeproof/internal/ops/config"
	"github.com/routeproof/routeproof/internal/ops/httpd"
	. "github.com/routeproof/routeproof/internal/testbed/testenv"
	"github.com/routeproof/routeproof/internal/testbed/testenv/pgtest"
	"github.com/routeproof/routeproof/internal/trust/pki"
	"github.com/routeproof/routeproof/internal/trust/portal"
)

func TestMain(m *testing.M) {
	goleak.VerifyTestMain(m, goleak.Cleanup(func(code int) {
		pgtest.Stop()
		os.Exit(code)
	}))
}

const (
	header = `role = "setup-server"
asn = 64498
state_dir = "state"
metrics_listen = ""
`
	// byHand is a portal whose certificates and accounts are its operator's own.
	byHand = `cert = "server.crt"
key = "server.key"
client_ca = "ca.crt"
account = [
	{name = "alice", role = "verifier", return_prefixes = ["192.0.2.0/24"], quota = 1000},
	{name = "bob", role = "verifier", return_prefixes = ["203.0.113.0/24"]},
	{name = "east", role = "prover"},
	{name = "west", role = "prover"},
]
`
	// enrolling is one as init leaves it.
	enrolling = `address = "ADDRESS"
authority = "authority.pem"
`
)

var (
	request   = portal.GrantRequest{Predecessor: 64497, Count: 600, ReturnPrefix: netip.MustParsePrefix("192.0.2.1/32")}
	home      = portal.Limits{ReturnPrefixes: Must(portal.ParsePrefixes("192.0.2.0/24 2001:db8::/48"))}
	authority = Must(pki.NewAuthority("portal", 1000*day))
	ownCA     = Must(pki.NewAuthority("ca", 1000*day))
)

type testPortal struct {
	*server
	t        testing.TB
	dir, url string
	reloads  chan *Config
	// ahead moves the portal's clock.
	ahead atomic.Int64
	stop  func() (logs string)
}

// prepare writes a portal's files.
func prepare(t testing.TB, dir, text, address string) (path string) {
	foreign := Must(pki.NewAuthority("foreign", time.Hour))
	for name, id := range map[string]*pki.Identity{
		"ca": ownCA, "foreign": foreign, "server": Must(ownCA.IssueServer(net.IPv4(127, 0, 0, 1), 90*day)),
		"impostor": Must(foreign.IssueClient("east", time.Hour)),
	} {
		Check(t, id.Save(filepath.Join(dir, name)))
	}
	for _, name := range []string{"alice", "bob", "east", "west", "stranger"} {
		Check(t, Must(ownCA.IssueClient(name, 90*day)).Save(filepath.Join(dir, name)))
	}
	path = filepath.Join(dir, "portal.toml")
	Check(t, os.WriteFile(filepath.Join(dir, "authority.pem"), Must(authority.Bundle()), 0o600))
	Check(t, os.WriteFile(path, []byte(header+strings.Replace(text, "ADDRESS", address, 1)), 0o600))
	return path
}

func start(t testing.TB, text string) *testPortal {
	return startAt(t, t.TempDir(), "127.0.0.1:0", text)
}

func startAt(t testing.TB, dir, address, text string) *testPortal {
	listener := Must(new(net.ListenConfig).Listen(t.Context(), "tcp", address))
	p := &testPortal{t: t, dir: dir, url: "https://" + listener.Addr().String(), reloads: make(chan *Config)}
	var logs bytes.Buffer
	p.server = &server{
		log: slog.New(slog.NewTextHandler(&logs, nil)), gate: httpd.NewGate(listener, gateLimits),
		now: func() time.Time { return time.Now().Add(time.Duration(p.ahead.Load())) },
	}
	cfg := Must(LoadConfig(prepare(t, dir, text, listener.Addr().String())))
	ctx, cancel := context.WithCancel(t.Context())
	done := make(chan error, 1)
	go func() { done <- p.serve(ctx, cfg, p.reloads) }()
	select {
	case p.reloads <- cfg: // taken once it serves
	case err := <-done:
		t.Fatal(err)
	}
	p.stop = sync.OnceValue(func() string {
		cancel()
		Check(t, <-done)
		return logs.String()
	})
	t.Cleanup(func() { p.stop() })
	return p
}

func (p *testPortal) path(name string) string { return filepath.Join(p.dir, name) }

func connect(t testing.TB, a portal.Access) *portal.Client {
	var c config.Checker
	client := portal.NewClient(&c, "portal", a)
	Check(t, c.Err())
	t.Cleanup(client.Close)
	return client
}

func (p *testPortal) trusting(ca, name string) *portal.Client {
	in := func(file string) config.Text { return config.Text(p.path(file)) }
	return connect(p.t, portal.Access{URL: config.Text(p.url), CA: in(ca + ".crt"), Cert: in(name + ".crt"), Key: in(name + ".key")})
}

// as is the client of an account whose certificate was made by hand.
func (p *testPortal) as(name string) *portal.Client { return p.trusting("ca", name) }

// holding is the client of an identity that enrolment wrote.
func (p *testPortal) holding(path string) *portal.Client {
	return connect(p.t, portal.Access{URL: config.Text(p.url), Identity: config.Text(path)})
}

func (p *testPortal) admin() *Admin {
	return &Admin{p.cfg.Load(), p.store, p.actor(&http.Request{}, "local:test")}
}

func (p *testPortal) invite(o portal.Offer) pki.Token {
	return Must(pki.ParseToken(Must(p.admin().Invite(p.t.Context(), o)).Token))
}

// enrolled invites an account, and leaves its identity in NAME.pem.
func (p *testPortal) enrolled(name, role string, limits portal.Limits) *portal.Client {
	Must(portal.Enroll(p.t.Context(), p.invite(portal.Offer{Name: name, Role: role, Limits: limits, Replace: true}), p.url, p.path(name+".pem")))
	return p.holding(p.path(name + ".pem"))
}

// runProver installs whatever it is fed, until it is stopped.
func runProver(t testing.TB, client *portal.Client) (stop func()) {
	ctx, cancel := context.WithCancel(t.Context())
	var running sync.WaitGroup
	running.Go(func() {
		for in := (portal.FeedRequest{Neighbors: []uint32{64497, 64510}}); ctx.Err() == nil; {
			if feed, err := client.Feed(ctx, in); err == nil {
				in.Epoch, in.Received, in.Installed = feed.Epoch, feed.Cursor, feed.Cursor
			} else {
				time.Sleep(20 * time.Millisecond)
			}
		}
	})
	stop = func() { cancel(); running.Wait() }
	t.Cleanup(stop)
	return stop
}

// pinnedTLS trusts the portal's authority, and shows the identity in a file, if any.
func pinnedTLS(identity string) *tls.Config {
	settings := authority.Pin().TLS()
	settings.NextProtos = []string{portal.PinnedProtocol}
	if identity != "" {
		settings.Certificates = []tls.Certificate{*Must(pki.LoadBundle(identity)).TLS()}
	}
	return settings
}

func httpClient(t testing.TB, settings *tls.Config) *http.Client {
	client := &http.Client{Transport: &http.Transport{TLSClientConfig: settings}, CheckRedirect: func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse }}
	t.Cleanup(client.CloseIdleConnections)
	return client
}

type answer struct {
	code   int
	header http.Header
	body   string
}

// send takes headers as alternating names and values. A transport error becomes the body.
func (p *testPortal) send(client *http.Client, route, body string, headers ...string) answer {
	method, path, _ := strings.Cut(route, " ")
	r := Must(http.NewRequestWithContext(p.t.Context(), method, p.url+path, strings.NewReader(body)))
	r.Header.Set("Content-Type", "application/x-www-form-urlencoded")
	for i := 0; i < len(headers); i += 2 {
		r.Header.Set(headers[i], headers[i+1])
	}
	response, err := client.Do(r)
	if err != nil {
		return answer{body: err.Error()}
	}
	defer response.Body.Close()
	return answer{response.StatusCode, response.Header, string(Must(io.ReadAll(response.Body)))}
}

func (a answer) want(t testing.TB, code int, text string) answer {
	t.Helper()
	if a.code != code || !strings.Contains(a.body, text) {
		t.Errorf("got %d %s, want %d %q", a.code, a.body[strings.LastIndex(a.body, "</style>")+1:], code, text)
	}
	return a
}

func errorOf[T any](_ T, err error) error { return err }

func wantError(t testing.TB, err error, want string) {
	t.Helper()
	if err == nil || !strings.Contains(err.Error(), want) {
		t.Errorf("got %v, want %q", err, want)
	}
}

func eventually(t testing.TB, what string, done func() bool) {
	t.Helper()
	for deadline := time.Now().Add(time.Minute); !done(); time.Sleep(20 * time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatal("gave up waiting for ", what)
		}
	}
}
