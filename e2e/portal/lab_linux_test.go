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

// runOn runs a command on a node, with the file of a role, and returns the last line that it printed.
func runOn(l *Lab, node, role, line string) string {
	l.T.Helper()
	lines := strings.Split(strings.TrimSpace(l.Run(fmt.Sprintf("lab exec %s -- routeproof %s -c %s", node, line, l.Path(node, role+".toml")))), "\n")
	return lines[len(lines)-1]
}

// bareLab has traffic, and only what an operator's commands set up: a portal and a
// prover that run on p, and the file of a verifier on v that has yet to meet them.
func bareLab(t *testing.T) (l *Lab, invite func(options string) string) {
	t.Parallel()
	l = NewLab(t)
	l.Ephemeral, l.Queues = true, 1
	unlock := Must(l.Lock())
	Check(t, l.Build())
	unlock()
	Check(t, l.Spawn("dst", "sink", "loadgen", "sink", "--listen", lab.Sink.String(), "--duration", "5m"))
	invite = func(options string) string { return runOn(l, "p", config.SetupServer, "setup-server invite "+options) }

	runOn(l, "p", config.SetupServer, fmt.Sprint("init setup-server --asn 64499 --address ", lab.Address("p", "r")))
	AppendTo(t, l.Path("p", "setup-server.toml"), "reply_delay = \"200ms\"\n")
	Check(t, l.Start(t.Context(), "p", config.SetupServer))
	runOn(l, "p", config.Prover, "init prover --asn 64499 --ingress to-r=64498")
	runOn(l, "p", config.Prover, "enroll "+invite("border1 --role prover"))
	Check(t, l.Start(t.Context(), "p", config.Prover))
	runOn(l, "v", config.Verifier, fmt.Sprintf("init verifier --asn 64496 --interface to-src --return-address %s --route %s=64497,64498,64499", lab.Address("v", "e"), lab.Prefix))
	AppendTo(t, l.Path("v", "verifier.toml"), "probe_rate = 50\n[alert]\nblind_after = \"3s\"\n")
	Check(t, l.Spawn("src", "source", "loadgen", "source", "--to", lab.Sink.String(), "--duration", "5m", "--rate", "2000pps", "--flows", "20", "--quiet"))
	return l, invite
}

// moreValid waits for n more valid replies.
func moreValid(l *Lab, n uint64) status.Route {
	l.T.Helper()
	want := l.CLIStatus().Routes[0].Provers[0].Valid + n
	return l.Await(time.Minute, "more replies", func(r status.Route) bool { return r.State == status.OK && r.Provers[0].Valid >= want })
}

func TestFromInitToARouteThatOutlastsItsPortal(t *testing.T) {
	l, invite := bareLab(t)
	runOn(l, "v", config.Verifier, "enroll "+invite(fmt.Sprint("as64496 --return-prefix ", lab.Address("v", "e"))))
	Check(t, l.Start(t.Context(), "v", config.Verifier))
	l.AwaitOK()

	// Neither daemon needs the portal to start again.
	for _, d := range [][2]string{{"p", config.SetupServer}, {"v", config.Verifier}, {"p", config.Prover}} {
		Check(t, l.Stop(d[0], d[1]))
	}
	Check(t, l.Start(t.Context(), "p", config.Prover))
	Check(t, l.Start(t.Context(), "v", config.Verifier))
	moreValid(l, 50)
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
	l, invite := bareLab(t)
	token := Must(pki.ParseToken(invite(fmt.Sprint("as64496 --web --return-prefix ", lab.Address("v", "e")))))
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
	runOn(l, "v", config.Verifier, "verifier import "+l.Path("v", "old.json"))
	Check(t, l.Start(t.Context(), "v", config.Verifier))
	runOn(l, "v", config.Verifier, "verifier import "+l.Path("v", "new.json"))
	l.AwaitLog("secrets imported")
	time.Sleep(time.Until(ends))
	if p := moreValid(l, 200).Provers[0]; p.Valid != p.Sent || p.Voided > 0 || p.Secrets >= 100000 || p.Secrets+p.Sent < 99000 {
		t.Errorf("%+v", p)
	}
}
