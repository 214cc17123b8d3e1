package setupserver

import (
	"crypto/tls"
	"encoding/hex"
	"net/http"
	"net/netip"
	"os"
	"slices"
	"strings"
	"testing"

	. "github.com/routeproof/routeproof/internal/testbed/testenv"
	"github.com/routeproof/routeproof/internal/trust/pki"
	"github.com/routeproof/routeproof/internal/trust/portal"
)

func TestNobodyElseGetsASeed(t *testing.T) {
	p, ctx := start(t, byHand), t.Context()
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

	pair, roots := Must(pki.LoadPair(p.path("alice.crt"), p.path("alice.key"))), Must(pki.LoadPool(p.path("ca.crt")))
	p.send(httpClient(t, &tls.Config{RootCAs: roots}), "GET "+portal.StatusPath, "").want(t, http.StatusUnauthorized, "needs a client certificate")
	p.send(httpClient(t, &tls.Config{RootCAs: roots, MaxVersion: tls.VersionTLS12, Certificates: []tls.Certificate{pair}}), "GET "+portal.StatusPath, "").want(t, 0, "protocol version")

	if logs := p.stop(); strings.Contains(logs, hex.EncodeToString(grant.Seed[:8])) || !strings.Contains(logs, grant.ID.String()) {
		t.Errorf("the log must name the grant and not its seed:\n%s", logs)
	}
	if err := errorOf(p.as("alice").Status(ctx)); err == nil || !strings.Contains(err.Error(), "is unreachable (connect: connection refused); check url") {
		t.Errorf("with the portal down: %v", err)
	}
}

func TestAGrantIsReleasedOnceEveryRouterHasIt(t *testing.T) {
	p, ctx := start(t, byHand), t.Context()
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

	// A router that restarts has no grants, and its neighbours' probes go unanswered.
	for _, installed := range []int64{0, feed.Cursor} {
		Must(p.as("east").Feed(ctx, portal.FeedRequest{Epoch: feed.Epoch, Installed: installed, Neighbors: []uint32{64497, 64502}}))
		if got := wantInstalled(true).Unwatched; slices.Equal(got, []uint32{64497}) != (installed == 0) {
			t.Errorf("with %d installed, %v are unwatched", installed, got)
		}
	}

	elsewhere := request
	elsewhere.Predecessor, elsewhere.Count = 64511, 1
	if _, err := alice.Grant(ctx, elsewhere); err == nil || !strings.Contains(err.Error(), "no prover of AS64498 faces AS64511") {
		t.Errorf("for an unknown predecessor: %v", err)
	}
}

func TestReloadChangesAccountsButNotTheAS(t *testing.T) {
	p := start(t, byHand)
	for _, change := range [][2]string{{"64498", "64499"}, {`"bob"`, `"stranger"`}, {`"bob"`, `"stranger"`}} {
		path := p.path("next.toml")
		Check(t, os.WriteFile(path, []byte(strings.Replace(header+byHand, change[0], change[1], 1)), 0o600))
		p.reloads <- Must(LoadConfig(path))
	}
	if Must(p.as("stranger").Status(t.Context())).ASN != 64498 || errorOf(p.as("bob").Status(t.Context())) == nil || !strings.Contains(p.stop(), "changing asn needs a restart") {
		t.Errorf("the log:\n%s", p.stop())
	}
}
