package portal

import (
	"fmt"
	"io"
	"net/http"
	"net/http/cookiejar"
	"net/url"
	"os"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	. "github.com/routeproof/routeproof/e2e/internal/harness"
	"github.com/routeproof/routeproof/internal/ops/config"
	"github.com/routeproof/routeproof/internal/ops/status"
	"github.com/routeproof/routeproof/internal/probe/protocol"
	"github.com/routeproof/routeproof/internal/testbed/lab"
	. "github.com/routeproof/routeproof/internal/testbed/testenv"
	"github.com/routeproof/routeproof/internal/trust/pki"
	"github.com/routeproof/routeproof/internal/trust/portal"
)

func TestFromInitToARouteThatOutlastsItsPortal(t *testing.T) {
	l := BareLab(t, Binary(), "")
	l.RunOn("v", config.Verifier, "enroll "+l.Invite(fmt.Sprint("as64496 --return-prefix ", lab.Address("v", "e"))))
	Check(t, l.Start(t.Context(), "v", config.Verifier))
	l.AwaitOK()

	// Neither daemon needs the portal to start again.
	for _, d := range [][2]string{{"p", config.SetupServer}, {"v", config.Verifier}, {"p", config.Prover}} {
		Check(t, l.Stop(d[0], d[1]))
	}
	Check(t, l.Start(t.Context(), "p", config.Prover))
	Check(t, l.Start(t.Context(), "v", config.Verifier))
	l.MoreValid(50)
	s := l.AwaitStatus("a warning", func(s status.Status) bool {
		return slices.ContainsFunc(s.Alerts, func(a status.Alert) bool {
			return a.Kind == status.SecretsLow && strings.Contains(a.Reason, "is unreachable")
		})
	})
	if len(s.Alerts) != 1 || s.Routes[0].State != status.OK || time.Until(s.Portals[0].SecretsUntil) < 30*time.Minute {
		t.Errorf("%+v, %+v", s.Alerts, s.Portals)
	}
	Check(t, l.Start(t.Context(), "p", config.SetupServer))
	l.AwaitStatus("the warning to end", func(s status.Status) bool { return s.Portals[0].Warning == "" })
}

func TestImportedSecretsVerifyARouteAndRollOver(t *testing.T) {
	l := BareLab(t, Binary(), "")
	token := Must(pki.ParseToken(l.Invite(fmt.Sprint("as64496 --web --return-prefix ", lab.Address("v", "e")))))
	client := http.Client{Jar: Must(cookiejar.New(nil)), Transport: &http.Transport{DialContext: l.Dialer("p"), TLSClientConfig: token.Pin.TLS(), DisableKeepAlives: true}}
	post := func(path string, form url.Values) []byte {
		response, err := client.PostForm("https://"+token.Address+path, form)
		Check(t, err)
		defer response.Body.Close()
		return Must(io.ReadAll(response.Body))
	}
	guard := regexp.MustCompile(`name="guard" value="(\w+)"`).FindSubmatch(post("/join", url.Values{"token": {token.Encode()}}))[1]
	download := func(name string) portal.Secrets {
		form := url.Values{"guard": {string(guard)}, "predecessors": {"64498"}, "return_address": {lab.Address("v", "e").String()}, "count": {"100000"}}
		Check(t, os.WriteFile(l.Path("v", name), post("/account/secrets", form), 0o600))
		return Must(portal.ReadSecrets(l.Path("v", name)))
	}
	old, _ := download("old.json"), download("new.json")
	Check(t, l.Stop("p", config.SetupServer))

	// The first file is made to end soon: a verifier stops using a grant two minutes before its margin for skew.
	ends := time.Now().Add(10 * time.Second)
	old.Grants[0].Expires = ends.Add(protocol.ClockSkew + 2*time.Minute)
	Check(t, os.WriteFile(l.Path("v", "old.json"), Must(portal.EncodeSecrets(old.Terms, old.Grants)), 0o600))
	l.RunOn("v", config.Verifier, "verifier import "+l.Path("v", "old.json"))
	Check(t, l.Start(t.Context(), "v", config.Verifier))
	l.RunOn("v", config.Verifier, "verifier import "+l.Path("v", "new.json"))
	l.AwaitLog("secrets imported")
	time.Sleep(time.Until(ends))
	if p := l.MoreValid(200).Provers[0]; p.Valid != p.Sent || p.Voided > 0 || p.Secrets >= 100000 || p.Secrets+p.Sent < 99000 {
		t.Errorf("%+v", p)
	}
}
