package setupserver

import (
	"crypto/tls"
	"fmt"
	"io"
	"net"
	"net/http"
	"os"
	"strings"
	"testing"
	"time"

	"github.com/routeproof/routeproof/internal/ops/config"
	. "github.com/routeproof/routeproof/internal/testbed/testenv"
	"github.com/routeproof/routeproof/internal/trust/portal"
)

// raw sends text on a connection of its own, and returns all that comes back before the portal closes it.
func (p *testPortal) raw(settings *tls.Config, text string) string {
	conn := Must(new(net.Dialer).DialContext(p.t.Context(), "tcp", p.gate.Addr().String()))
	defer conn.Close()
	Check(p.t, conn.SetDeadline(time.Now().Add(time.Minute)))
	if settings != nil {
		conn = tls.Client(conn, settings)
	}
	_, _ = io.WriteString(conn, text) // the portal may hang up first
	data, err := io.ReadAll(conn)
	if os.IsTimeout(err) {
		p.t.Errorf("the portal kept the connection after %.60q", text)
	}
	return string(data)
}

func TestOversizedAndSlowRequestsAreCutOff(t *testing.T) {
	t.Parallel()
	p := start(t, enrolling)
	p.enrolled("alice", config.Verifier, home)
	alice, stranger := pinnedTLS(p.path("alice.pem")), pinnedTLS("")
	post := func(path, rest string) string { return "POST " + path + " HTTP/1.1\r\nHost: portal\r\n" + rest }
	endless := "Transfer-Encoding: chunked\r\n\r\nfffff\r\n"
	cases := []struct {
		settings   *tls.Config
		send, want string
	}{
		{nil, "", ""},
		{nil, "\x16\x03\x01\x40\x00 half a hello", ""},
		{stranger, "GET / HTTP/1.1\r\nHost: half a head", ""},
		{stranger, post(portal.EnrollPath, "Content-Length: 100\r\n\r\n{"), "408 Request Timeout"},
		{alice, post(portal.GrantsPath, "Content-Length: 100\r\n\r\n{"), "408 Request Timeout"},
		{stranger, post(portal.EnrollPath, "Content-Length: 9000000000\r\n\r\n"), "limit of 16384 bytes"},
		{alice, post(portal.GrantsPath, "Content-Length: 9000000000\r\n\r\n"), "limit of 262144 bytes"},
		{stranger, post("/sign-in", "Content-Type: application/x-www-form-urlencoded\r\n"+endless+strings.Repeat("a", 17<<10)), "limit of 16384 bytes"},
		{alice, post(portal.GrantsPath, endless+strings.Repeat(" ", 257<<10)), "limit of 262144 bytes"},
		{stranger, "GET / HTTP/1.1\r\nCookie: " + strings.Repeat("a", 21<<10), "431 Request Header Fields Too Large"},
		{stranger, "GET /v1/info HTTP/1.1\r\nHost: portal\r\n\r\n", "Connection: close"},
	}
	answers := make([]chan string, len(cases))
	for i, c := range cases {
		answers[i] = make(chan string, 1)
		go func() { answers[i] <- p.raw(c.settings, c.send) }()
	}
	for i, c := range cases {
		if got := <-answers[i]; !strings.Contains(got, c.want) {
			t.Errorf("%.80q: got %.300q, want %q", c.send, got, c.want)
		}
	}
	eventually(t, "every stranger to be gone", func() bool { strangers, _ := p.gate.Counts(); return strangers == 0 })
}

func TestAFloodIsRefusedAndSparesOthers(t *testing.T) {
	t.Parallel()
	p, ctx := start(t, enrolling), t.Context()
	loud, quiet := p.enrolled("loud", config.Verifier, portal.Limits{ReturnPrefixes: home.ReturnPrefixes, RateLimit: 2}), p.enrolled("quiet", config.Verifier, home)
	began, served := time.Now(), 0
	for range 500 {
		if _, err := loud.Status(ctx); err == nil {
			served++
		} else {
			wantError(t, err, "more than its limit of 2 requests a second")
		}
	}
	if allowed := 2 * (burstSeconds + time.Since(began).Seconds()); served < 2*burstSeconds || float64(served) > allowed {
		t.Errorf("%d were served, and %.0f allowed", served, allowed)
	}

	// A handshake for each would make the flood too slow on a busy machine, so it goes straight to the routes.
	routes, guess := p.routes(), fmt.Sprintf(`{"secret": %q}`, strings.Repeat("a", 32))
	from := func(address string) int { return record(routes, address, "POST "+portal.EnrollPath, guess).Code }
	for i := 0; from(fmt.Sprintf("[2001:db8::%x]:1", i)) != http.StatusTooManyRequests; i++ {
		if i == 5000 {
			t.Fatal("one /64 was never slowed")
		}
	}
	if Must(quiet.Status(ctx)); from("[2001:db8:1::1]:1") != http.StatusBadRequest {
		t.Error("another source was slowed too")
	}
	if events := Must(p.admin().Audit(ctx, "", 1000)); len(events) > 50 || p.counts.refused.Load() < 400 {
		t.Errorf("%d events for %d refusals", len(events), p.counts.refused.Load())
	}
}

// FuzzRequests sends a body to each route that reads one, as a stranger and as each kind of account.
func FuzzRequests(f *testing.F) {
	for _, seed := range []string{
		`{"predecessor":1,"count":5,"return_prefix":"192.0.2.1/32","next":true}`, `{"neighbors":[1],"outages":[{"cause":"x"}]}`, `{"request":"x"}`,
		"name=a%00&kind=verifier+web&return_prefixes=192.0.2.0/24&quota=1,000&rate_limit=5", "token=rp1_web_aaaa&password=x&predecessors=AS+1.1&return_address=::1&count=1",
	} {
		f.Add(seed)
	}
	p := start(f, enrolling)
	fast := portal.Limits{ReturnPrefixes: home.ReturnPrefixes, RateLimit: maxRateLimit}
	p.enrolled("alice", config.Verifier, fast)
	admin, alice := p.signedIn(portal.Offer{Name: "root", Role: portal.Admin, Limits: portal.Limits{RateLimit: maxRateLimit}}), p.signedIn(portal.Offer{Name: "alice", Web: true})
	routes, source := p.routes(), 0
	f.Fuzz(func(t *testing.T, body string) {
		for route, user := range map[string]session{
			"POST " + portal.EnrollPath: {}, "POST " + portal.GrantsPath: {identity: p.path("alice.pem")}, "POST /join": {}, "POST /sign-in": {},
			"POST /admin/invite": admin, "POST /admin/accounts/root": admin, "POST /account/secrets": alice,
		} {
			source++
			if user.cookie != "" {
				body += "&guard=" + user.guard
			}
			if w := recordAs(routes, user, fmt.Sprintf("[2001:db8:%x::]:1", source&0xffff), route, body); w.Code == http.StatusInternalServerError {
				t.Fatalf("%s: %v", route, p.fault.Load().err)
			}
		}
	})
}
