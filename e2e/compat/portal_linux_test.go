package compat

import (
	"fmt"
	"net/http"
	"net/http/cookiejar"
	"net/url"
	"regexp"
	"strings"
	"testing"

	. "github.com/routeproof/routeproof/e2e/internal/harness"
	"github.com/routeproof/routeproof/e2e/internal/release"
	"github.com/routeproof/routeproof/internal/testbed/lab"
	. "github.com/routeproof/routeproof/internal/testbed/testenv"
	"github.com/routeproof/routeproof/internal/testbed/testenv/pgtest"
	"github.com/routeproof/routeproof/internal/trust/pki"
)

// A visitor is a person's browser at the portal on p.
type visitor struct {
	t      *testing.T
	site   string
	client *http.Client
}

func newVisitor(l *Lab, link string) visitor {
	token, client := Must(pki.ParseToken(link)), node(l, "p").client()
	client.Jar, client.Transport.(*http.Transport).TLSClientConfig = Must(cookiejar.New(nil)), token.Pin.TLS()
	return visitor{l.T, "https://" + token.Address, client}
}

func (v visitor) get(path string) string {
	v.t.Helper()
	return fetch(v.t, v.client, http.MethodGet, v.site+path, "", "")
}

func (v visitor) post(path string, form url.Values) string {
	v.t.Helper()
	return fetch(v.t, v.client, http.MethodPost, v.site+path, "application/x-www-form-urlencoded", form.Encode())
}

func TestPortalInSQLite(t *testing.T) {
	release.Each(t, func(t *testing.T, r release.Release) { upgradePortal(t, r, "") })
}

func TestPortalInPostgreSQL(t *testing.T) {
	release.Each(t, func(t *testing.T, r release.Release) {
		upgradePortal(t, r, fmt.Sprintf("database = %q\n", pgtest.Database(t)))
	})
}

// upgradePortal lets a release set up a portal, a prover and a verifier with init and
// enroll. Today's binary then takes over their files, and all that the portal handed out.
func upgradePortal(t *testing.T, r release.Release, portalLines string) {
	old := r.Binary(t)
	l := BareLab(t, old, portalLines)
	daemons := []daemon{{"p", "setup-server"}, {"p", "prover"}, {"v", "verifier"}}
	home := lab.Address("v", "e").String()
	l.RunOn("v", "verifier", "enroll "+l.Invite("as64496 --quota 7000000 --return-prefix "+home))
	start(l, old, daemons[2])
	l.AwaitOK()

	unused := map[string]string{old: l.Invite("border2 --role prover"), Binary(): l.Invite("border3 --role prover")}
	l.Invite("gone --role admin")
	l.RunOn("p", "setup-server", "setup-server revoke gone")
	link := l.Invite("operator --web --return-prefix " + home)
	operator := newVisitor(l, link)
	welcome := operator.post("/join", url.Values{"token": {link}})
	password := regexp.MustCompile(`id="password"[^>]*>([^<]+)`).FindStringSubmatch(welcome)[1]
	guard := regexp.MustCompile(`name="guard" value="(\w+)"`).FindStringSubmatch(welcome)[1]
	for name, count := range map[string]string{"imported.json": "100000", "waiting.json": "23456"} {
		Write(t, l.Path(), name, operator.post("/account/secrets", url.Values{"guard": {guard}, "predecessors": {"64498"}, "return_address": {home}, "count": {count}}))
	}
	stop(l, daemons...)
	f := folder{t, l.Path(), old}
	const importFile = "verifier import --json -c v/verifier.toml "
	wantValues(t, f.run(old, 0, importFile+"imported.json"), ".secrets", "100000")

	for _, d := range daemons {
		wantValues(t, f.both(0, "check-config "+d.node+"/"+d.role+".toml"), ".valid", "true", ".role", d.role)
	}
	wantValues(t, f.both(0, "setup-server accounts -c p/setup-server.toml"),
		".accounts[0].name", "as64496", ".accounts[0].state", "active", ".accounts[0].quota", "7000000", ".accounts[1].state", "active",
		".accounts[2].state", "invited", ".accounts[4].state", "revoked", ".accounts[5].name", "operator", ".accounts[5].secrets", "123456")
	wantValues(t, f.both(0, "setup-server audit --account gone -c p/setup-server.toml"), ".events[0].action", "invite", ".events[1].action", "revoke")

	// The prover forgets its grants, so those that it answers have come from the database.
	wipeState(l, daemons[1], "grants-*")
	start(l, Binary(), daemons...)
	l.AwaitOK()
	l.MoreValid(50)
	if s := l.CLIStatus(); s.Portals[0].Warning != "" || s.Routes[0].Provers[0].Invalid > 0 {
		t.Errorf("%+v, %+v", s.Portals, s.Routes)
	}

	operator.wantSignedIn(operator.get("/account"))
	again := newVisitor(l, link)
	again.wantSignedIn(again.post("/sign-in", url.Values{"name": {"operator"}, "password": {password}}))
	wantValues(t, f.run(Binary(), 0, importFile+"imported.json"), ".secrets", "0")
	wantValues(t, f.run(Binary(), 0, importFile+"waiting.json"), ".secrets", "23456")
	l.AwaitLog("secrets imported")

	// Either binary can still enrol with a token of the release's.
	for binary, token := range unused {
		file := t.TempDir() + "/prover.toml"
		f.run(binary, 0, "init prover --asn 64499 --ingress eth0=64498 -c "+file)
		l.Run(fmt.Sprintf("lab exec p -- %s enroll %s -c %s", binary, token, file))
		wantValues(t, f.run(Binary(), 0, "check-config --json "+file), ".valid", "true")
	}
}

func (v visitor) wantSignedIn(page string) {
	v.t.Helper()
	if !strings.Contains(page, "123,456") {
		v.t.Errorf("the operator does not see the grant on:\n%s", page)
	}
}
