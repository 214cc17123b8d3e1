package setupserver

import (
	"bytes"
	"crypto"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"encoding/hex"
	"fmt"
	"net"
	"net/http"
	"net/netip"
	"os"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/routeproof/routeproof/internal/ops/config"
	. "github.com/routeproof/routeproof/internal/testbed/testenv"
	"github.com/routeproof/routeproof/internal/trust/pki"
	"github.com/routeproof/routeproof/internal/trust/portal"
)

func TestFromInvitationToGrantOverIPv6(t *testing.T) {
	t.Parallel()
	p, ctx := startAt(t, t.TempDir(), "[::1]:0", enrolling), t.Context()
	token := p.invite(portal.Offer{Name: " Alice ", Limits: home})
	Must(portal.Enroll(ctx, token, "https://"+token.Address, p.path("alice.pem")))
	alice, wanted := p.holding(p.path("alice.pem")), request
	wanted.ReturnPrefix, wanted.Next = netip.MustParsePrefix("2001:db8::7/128"), true
	g, info := Must(alice.Grant(ctx, wanted)), Must(alice.Info(ctx))
	if g.ReturnPrefix != wanted.ReturnPrefix || g.Expires.Sub(info.Time) < day || Must(alice.Account(ctx)).Secrets != 600 {
		t.Errorf("%+v at %+v", g, info)
	}
	for prefix, want := range map[string]string{"2001:db8::/64": "a /96 or longer", "2001:db9::1/128": "outside", "::ffff:192.0.2.1/128": "outside"} {
		wanted.ReturnPrefix = netip.MustParsePrefix(prefix)
		wantError(t, errorOf(alice.Grant(ctx, wanted)), want)
	}

	p.enrolled("east", config.Prover, portal.Limits{})
	feed := p.send(httpClient(t, pinnedTLS(p.path("east.pem"))), "POST "+portal.FeedPath, "{}").want(t, http.StatusOK, g.ID.String())
	if strings.Contains(feed.body, "alice") {
		t.Errorf("the router learns the holder: %s", feed.body)
	}

	var actions []string
	events := Must(p.admin().Audit(ctx, "alice", 100))
	for _, e := range events {
		actions = append(actions, e.Action)
	}
	written := fmt.Sprint(events) + p.stop()
	if fmt.Sprint(actions) != "[invite enroll grant refuse refuse refuse]" || events[1].From != "::1" ||
		strings.Contains(written, token.Secret.Reveal()) || strings.Contains(written, hex.EncodeToString(g.Seed[:8])) {
		t.Error(written)
	}
}

func TestOnlyALiveCertificateOfOursGetsIn(t *testing.T) {
	t.Parallel()
	p, ctx := start(t, enrolling+byHand), t.Context()
	carol := p.enrolled("carol", config.Verifier, home)
	Must(carol.Status(ctx))
	Must(p.as("alice").Status(ctx))

	key, enrolment := Must(pki.NewKey()), Must(p.store.Account(ctx, "carol")).Enrolment
	forged := func(by *pki.Identity, name string, life time.Duration) answer {
		chain := Must(by.Certify(Must(pki.ParseRequest(Must(pki.NewRequest(key)))), name, enrolment, life))
		settings := pinnedTLS("")
		settings.GetClientCertificate = func(*tls.CertificateRequestInfo) (*tls.Certificate, error) {
			return Must(pki.Adopt(key, chain, by.Pin())).TLS(), nil
		}
		return p.send(httpClient(t, settings), "GET "+portal.StatusPath, "")
	}
	forged(authority, "carol", time.Hour).want(t, http.StatusOK, "")
	forged(authority, "carol", -time.Second).want(t, 0, "")
	forged(Must(pki.NewAuthority("portal", time.Hour)), "carol", time.Hour).want(t, 0, "")
	forged(ownCA, "carol", time.Hour).want(t, http.StatusForbidden, "carol is not a verifier account")
	forged(authority, "alice", time.Hour).want(t, http.StatusForbidden, "alice is not a verifier account")

	// The rest happens to a connection that is already open.
	p.ahead.Store(int64(91 * day))
	wantError(t, errorOf(carol.Status(ctx)), "the certificate of carol expired")
	p.ahead.Store(0)
	Must(carol.Status(ctx))
	wantError(t, errorOf(p.admin().Invite(ctx, portal.Offer{Name: "carol"})), "has enrolled already")
	successor := p.enrolled("carol", "", portal.Limits{})
	wantError(t, errorOf(carol.Status(ctx)), "replaced by a later enrolment")
	Must(successor.Status(ctx))
	Must(p.admin().Revoke(ctx, "carol"))
	wantError(t, errorOf(successor.Status(ctx)), "account carol has been revoked")
	p.invite(portal.Offer{Name: "carol", Replace: true})
	wantError(t, errorOf(successor.Status(ctx)), "revoked or replaced")
	wantError(t, errorOf(p.admin().Revoke(ctx, "alice")), "remove it there")
}

func TestATokenIsSpentOnlyOnceAndOnlyAtItsPortal(t *testing.T) {
	t.Parallel()
	p, ctx := start(t, enrolling), t.Context()
	token := p.invite(portal.Offer{Name: "alice", Limits: home})
	enroll := func(token pki.Token, file string) error {
		return errorOf(portal.Enroll(ctx, token, p.url, p.path(file)))
	}
	elsewhere := token
	elsewhere.Pin[0]++
	wantError(t, enroll(elsewhere, "a.pem"), "is not the portal that invited us")
	wantError(t, enroll(token, "absent/a.pem"), "store a key")
	p.ahead.Store(int64(portal.DefaultInvitationLife))
	wantError(t, enroll(token, "a.pem"), "expired at")
	p.ahead.Store(0)

	// The portal answers, and the disk does not take the certificate.
	Check(t, os.Mkdir(p.path("a.pem"), 0o700))
	wantError(t, enroll(token, "a.pem"), "store the certificate")
	Check(t, os.Remove(p.path("a.pem")))
	wantError(t, enroll(token, "thief.pem"), "used already")
	Check(t, enroll(token, "a.pem"))
	wantError(t, enroll(token, "a.pem"), "used already")
	Must(p.holding(p.path("a.pem")).Status(ctx))
}

// age makes the certificate in a file a month old, and so due for renewal.
func age(t testing.TB, path string) *x509.Certificate {
	pair := Must(pki.LoadBundle(path)).TLS()
	c := pair.Leaf
	c.NotBefore, c.NotAfter = time.Now().Add(-31*day), time.Now().Add(59*day)
	aged := Must(x509.ParseCertificate(Must(x509.CreateCertificate(rand.Reader, c, authority.Certificate(), c.PublicKey, authority.TLS().PrivateKey))))
	Check(t, os.WriteFile(path, slices.Concat(pki.EncodeCertificate(aged), pki.EncodeCertificate(authority.Certificate()), Must(pki.EncodeKey(pair.PrivateKey.(crypto.Signer)))), 0o600))
	return aged
}

func TestACertificateRenewsItself(t *testing.T) {
	t.Parallel()
	p, ctx := start(t, enrolling), t.Context()
	p.enrolled("alice", config.Verifier, home)
	before := age(t, p.path("alice.pem"))
	unreachable := connect(t, portal.Access{URL: "https://127.0.0.1:0", Identity: config.Text(p.path("alice.pem"))})
	wantError(t, unreachable.KeepFresh(ctx), "renew our certificate, which expires on "+before.NotAfter.Format(time.DateOnly))
	alice := p.holding(p.path("alice.pem"))
	Must(alice.Status(ctx))
	Check(t, alice.KeepFresh(ctx))
	p.ahead.Store(int64(60 * day))
	Must(alice.Status(ctx))
	after := Must(pki.LoadBundle(p.path("alice.pem"))).Certificate()
	if pki.PinOf(after) == pki.PinOf(before) || !after.NotAfter.Equal(alice.Expires()) {
		t.Error("the file must hold the new certificate, with a new key")
	}
	p.ahead.Store(0)

	Check(t, os.WriteFile(p.path("alice.pem"), []byte("damaged"), 0o600))
	eventually(t, "the file to be mended", func() bool {
		Check(t, alice.KeepFresh(ctx))
		return errorOf(pki.LoadBundle(p.path("alice.pem"))) == nil
	})
	p.enrolled("alice", "", portal.Limits{})
	eventually(t, "a new enrolment to be taken up", func() bool {
		Check(t, alice.KeepFresh(ctx))
		return errorOf(alice.Status(ctx)) == nil
	})
}

func TestTheOperatorsCertificateIsReloaded(t *testing.T) {
	t.Parallel()
	p, ctx := start(t, enrolling+"cert = \"server.crt\"\nkey = \"server.key\"\n"), t.Context()
	p.enrolled("alice", config.Verifier, home)
	shown := func(ca *pki.Identity) bool {
		return p.send(httpClient(t, ca.Pin().TLS()), "GET "+portal.InfoPath, "").code == http.StatusOK
	}
	replace := func(ca *pki.Identity) {
		id := Must(ca.IssueServer(net.IPv4(127, 0, 0, 1), 90*day))
		Check(t, id.Save(p.path("server")))
		Check(t, os.WriteFile(p.path("server.crt"), bytes.Join([][]byte{pki.EncodeCertificate(id.Certificate()), pki.EncodeCertificate(ca.Certificate())}, nil), 0o600))
	}
	issuer := Must(pki.NewAuthority("another issuer", day))
	replace(issuer)
	eventually(t, "the new certificate", func() bool { return shown(issuer) })

	Check(t, os.WriteFile(p.path("server.key"), nil, 0o600))
	wantError(t, p.refreshCertificates(), "the old certificates stay in use")
	if Must(p.holding(p.path("alice.pem")).Status(ctx)); !shown(issuer) {
		t.Error("half a pair took the place of a whole one")
	}
}

func TestBadInvitationsAreRefused(t *testing.T) {
	p, ctx := start(t, enrolling), t.Context()
	p.invite(portal.Offer{Name: "east", Role: "Prover"})
	p.invite(portal.Offer{Name: "gone", Role: portal.Admin})
	Must(p.admin().Revoke(ctx, "gone"))
	for want, o := range map[string]portal.Offer{
		"cannot name an account": {Name: "../a", Limits: home},
		"needs a role":           {Name: "a", Role: "root"},
		"needs a return prefix":  {Name: "a", Role: config.Verifier},
		"only a verifier has":    {Name: "a", Role: config.Prover, Limits: home},
		"has the role prover":    {Name: "east", Role: portal.Admin},
		"has no page":            {Name: "east", Web: true},
		"has been revoked":       {Name: "gone"},
		"give 1s to 720h":        {Name: "a", Limits: home, ValidFor: 31 * day},
		"the quota is -1":        {Name: "a", Limits: portal.Limits{ReturnPrefixes: home.ReturnPrefixes, Quota: -1}},
	} {
		wantError(t, errorOf(p.admin().Invite(ctx, o)), want)
	}
	if accounts := Must(p.admin().Accounts(ctx)); len(accounts) != 2 {
		t.Errorf("%+v", accounts)
	}
}
