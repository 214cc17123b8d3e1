package setupserver

import (
	"context"
	"crypto/tls"
	"crypto/x509"
	"net/http"
	"net/http/httptest"
	"regexp"
	"strings"
	"testing"

	"github.com/routeproof/routeproof/internal/ops/config"
	. "github.com/routeproof/routeproof/internal/testbed/testenv"
	"github.com/routeproof/routeproof/internal/trust/pki"
	"github.com/routeproof/routeproof/internal/trust/portal"
)

// A session is a signed-in browser, or a router with the identity in a file.
type session struct{ cookie, guard, identity string }

func record(routes http.Handler, from, route, body string) *httptest.ResponseRecorder {
	return recordAs(routes, session{}, from, route, body)
}

// recordAs calls the routes without a connection.
func recordAs(routes http.Handler, s session, from, route, body string) *httptest.ResponseRecorder {
	method, path, _ := strings.Cut(route, " ")
	r, w := httptest.NewRequest(method, path, strings.NewReader(body)), httptest.NewRecorder()
	r.RemoteAddr, r.TLS = from, new(tls.ConnectionState)
	if s.identity != "" {
		r.TLS.VerifiedChains = [][]*x509.Certificate{{Must(pki.LoadBundle(s.identity)).Certificate(), authority.Certificate()}}
	}
	r.Header.Set("Content-Type", "application/x-www-form-urlencoded")
	r.Header.Set("Cookie", s.cookie)
	routes.ServeHTTP(w, r)
	return w
}

var guardField = regexp.MustCompile(`name="guard" value="(\w+)"`)

func (p *testPortal) signedIn(o portal.Offer) session {
	page := p.send(httpClient(p.t, pinnedTLS("")), "POST /join", "token="+p.invite(o).Encode()).want(p.t, http.StatusOK, "You are signed in")
	cookie := page.header.Get("Set-Cookie")
	if !strings.HasSuffix(cookie, "; HttpOnly; Secure; SameSite=Strict") {
		p.t.Error(cookie)
	}
	cookie, _, _ = strings.Cut(cookie, ";")
	return session{cookie: cookie, guard: guardField.FindStringSubmatch(page.body)[1]}
}

func TestPagesAreOnlyForTheirOwnUsers(t *testing.T) {
	t.Parallel()
	p, ctx := start(t, enrolling), t.Context()
	client := httpClient(t, pinnedTLS(""))
	admin, alice := p.signedIn(portal.Offer{Name: "root", Role: portal.Admin}), p.signedIn(portal.Offer{Name: "alice", Limits: home, Web: true})
	bobs := Must(p.enrolled("bob", config.Verifier, home).Grant(ctx, request))
	as := func(s session, route, body string, headers ...string) answer {
		return p.send(client, route, body, append(headers, "Cookie", s.cookie)...)
	}
	const revoke = "POST /admin/accounts/bob/revoke"
	as(admin, revoke, "guard="+admin.guard, "Sec-Fetch-Site", "cross-site").want(t, http.StatusForbidden, "from another site")
	as(admin, revoke, "guard="+admin.guard, "Sec-Fetch-Site", "same-site").want(t, http.StatusForbidden, "from another site")
	as(admin, revoke, "guard="+admin.guard, "Origin", "https://other.example").want(t, http.StatusForbidden, "from another site")
	as(session{}, "POST /sign-in", "name=root", "Origin", "https://other.example").want(t, http.StatusForbidden, "from another site")
	as(admin, revoke, "").want(t, http.StatusForbidden, "not from this session")
	as(admin, revoke, "guard="+alice.guard).want(t, http.StatusForbidden, "not from this session")
	as(alice, revoke, "guard="+alice.guard).want(t, http.StatusForbidden, "alice is not an admin")
	as(session{}, revoke, "guard="+formGuard(pki.Secret{})).want(t, http.StatusUnauthorized, "not signed in")
	as(alice, "GET /admin", "").want(t, http.StatusForbidden, "alice is not an admin")
	as(session{}, "GET /admin", "").want(t, http.StatusSeeOther, "/sign-in")
	as(alice, "POST "+portal.FeedPath, "{}").want(t, http.StatusUnauthorized, "needs a client certificate")
	p.send(httpClient(t, pinnedTLS(p.path("bob.pem"))), "GET /account", "").want(t, http.StatusSeeOther, "/sign-in")
	as(session{}, "POST /join", "token="+p.invite(portal.Offer{Name: "east", Role: config.Prover}).Encode()).want(t, http.StatusBadRequest, "is for a router")
	if page := as(alice, "GET /account", "").want(t, http.StatusOK, "0 of 20,000,000"); strings.Contains(page.body, bobs.ID.String()[:8]) {
		t.Error("alice sees bob's grant")
	}
	Must(p.holding(p.path("bob.pem")).Status(ctx))

	as(admin, revoke, "guard="+admin.guard, "Sec-Fetch-Site", "same-origin").want(t, http.StatusSeeOther, "")
	wantError(t, errorOf(p.holding(p.path("bob.pem")).Status(ctx)), "revoked")
	p.ahead.Store(int64(sessionLife))
	as(admin, "GET /admin", "").want(t, http.StatusSeeOther, "/sign-in")
}

func TestADownloadHoldsOnlyInstalledSecrets(t *testing.T) {
	t.Parallel()
	p, ctx := start(t, enrolling), t.Context()
	alice, client := p.signedIn(portal.Offer{Name: "alice", Limits: home, Web: true}), httpClient(t, pinnedTLS(""))
	download := func(form string) answer {
		return p.send(client, "POST /account/secrets", form+"&return_address=+192.0.2.1&count=1.000&predecessors=AS64497&guard="+alice.guard, "Cookie", alice.cookie)
	}
	download("").want(t, http.StatusServiceUnavailable, "provers is online")
	east := p.enrolled("east", config.Prover, portal.Limits{})
	stop := runProver(t, east)
	eventually(t, "the prover", func() bool { return Must(p.fleet.lacksNeighbor(ctx, 64511)) })
	download("predecessors=64497,64511").want(t, http.StatusConflict, "faces AS64511")
	download("return_address=203.0.113.1").want(t, http.StatusForbidden, "outside the return prefixes")
	download("count=1.5").want(t, http.StatusBadRequest, "give a whole number")
	download("predecessors=as+64497%3B+64510&count=10,000,001").want(t, http.StatusTooManyRequests, "more than its quota")
	download("predecessors=as+64497%3B+64510,64510").want(t, http.StatusOK, `"count": 1000`)
	stop()

	// A prover that is online and installs nothing, and a browser that gives up.
	Must(east.Feed(ctx, portal.FeedRequest{Neighbors: []uint32{64497}}))
	held := func() int { return len(Must(p.store.Holdings(ctx, "alice", p.now()))) }
	c := caller{Must(p.store.Account(ctx, "alice")), p.admin().by}
	c.by.Name = "alice"
	grants := Must(p.issue(ctx, c, request))
	gone, cancel := context.WithCancel(ctx)
	cancel()
	if wantError(t, p.awaitInstalled(gone, c, grants), "none were issued"); held() != 2 {
		t.Errorf("%d grants count against the quota", held())
	}
}

func TestThePagesCanBeTurnedOff(t *testing.T) {
	p := start(t, enrolling+"web = false\n")
	client := httpClient(t, pinnedTLS(""))
	p.send(client, "GET /", "").want(t, http.StatusNotFound, "")
	p.send(client, "GET "+portal.InfoPath, "").want(t, http.StatusOK, "64498")
	wantError(t, errorOf(p.admin().Invite(t.Context(), portal.Offer{Name: "root", Role: portal.Admin})), "web = false")
}
