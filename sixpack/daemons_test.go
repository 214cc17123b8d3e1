package sixpack_test

import (
	"io"
	"net"
	"net/http"
	"net/netip"
	"os"
	"path/filepath"
	"runtime"
	"strings"
	"testing"

	"github.com/routeproof/routeproof/internal/exchange/route"
	"github.com/routeproof/routeproof/internal/testbed/sixpackdemo"
	. "github.com/routeproof/routeproof/internal/testbed/testenv"
	"github.com/routeproof/routeproof/sixpack"
)

var (
	a      = sixpackdemo.Member{Name: "a", ASN: 64496, Address: netip.MustParseAddr("192.0.2.1")}
	a2     = sixpackdemo.Member{Name: "a2", ASN: 64496, Address: netip.MustParseAddr("192.0.2.2")}
	b      = sixpackdemo.Member{Name: "b", ASN: 64497, Address: netip.MustParseAddr("192.0.2.3")}
	c      = sixpackdemo.Member{Name: "c", ASN: 64498, Address: netip.MustParseAddr("192.0.2.4")}
	prefix = netip.MustParsePrefix("203.0.113.0/24")
)

type exchange struct {
	*sixpackdemo.Exchange
	t *testing.T
}

func open(t *testing.T) exchange {
	t.Parallel()
	x := Must(sixpackdemo.Open(t.Context(), t.TempDir(), a, a2, b, c))
	t.Cleanup(x.Close)
	return exchange{x, t}
}

func (x exchange) join(m sixpackdemo.Member, extra string) (*sixpackdemo.Router, *sixpackdemo.Daemon) {
	r, proxy, err := x.Join(x.t.Context(), m, extra)
	Check(x.t, err)
	return r, proxy
}

func (x exchange) await(r *sixpackdemo.Router, via ...sixpackdemo.Member) {
	x.t.Helper()
	Check(x.t, r.Await(x.t.Context(), prefix, via...))
}

func (x exchange) reload(d *sixpackdemo.Daemon, text string) {
	Check(x.t, os.WriteFile(d.Path, []byte(text), 0o600))
	Check(x.t, d.Reload())
}

func (x exchange) awaitPage(d *sixpackdemo.Daemon, path, want string) {
	x.t.Helper()
	Check(x.t, sixpackdemo.Await(x.t.Context(), want, func() bool {
		response, err := http.Get("http://" + d.Logged(sixpackdemo.Says("serving metrics"))[0].MetricsListen + path)
		Check(x.t, err)
		defer response.Body.Close()
		return strings.Contains(string(Must(io.ReadAll(response.Body))), want)
	}))
}

func TestEveryDemoEndsWell(t *testing.T) {
	for _, fault := range sixpackdemo.Faults() {
		t.Run(fault, func(t *testing.T) {
			t.Parallel()
			if report, err := sixpackdemo.Run(t.Context(), fault, func(string) {}); err != nil || !report.OK {
				t.Errorf("%v after %q", err, report.Steps)
			}
		})
	}
}

func TestOneProxyServesSeveralRouters(t *testing.T) {
	if runtime.GOOS != "linux" {
		t.Skip("needs a second loopback address")
	}
	x := open(t)
	proxy := Must(sixpackdemo.Start(t.Context(), filepath.Join(x.Dir, "a.toml"), x.MemberFile(a, "")+"[[router]]\naddress = \"127.0.0.2\"\nkey = \"a2.key\"\n", sixpack.LoadMemberConfig, sixpack.RunMember))
	defer proxy.Stop()
	first, second := Must(sixpackdemo.Connect(t.Context(), a, nil, proxy.Listen)), Must(sixpackdemo.Connect(t.Context(), a2, net.IPv4(127, 0, 0, 2), proxy.Listen))
	if _, err := sixpackdemo.Connect(t.Context(), a, net.IPv4(127, 0, 0, 3), proxy.Listen); err == nil {
		t.Error("a stranger got a session")
	}
	all, _ := x.join(b, `mode = "all"`)
	best, _ := x.join(c, "")
	Check(t, first.Announce(prefix))
	Check(t, second.Announce(prefix))
	x.await(all, a, a2)
	x.await(best, a)
	Check(t, x.SetLoad(map[string]int{a.Name: 80}))
	x.await(best, a2)

	Check(t, all.Announce(prefix))
	x.await(first, b)
	x.await(second, b)
	Check(t, all.Withdraw(prefix))
	x.await(first)

	second.Stop()
	x.await(all, a)
	x.await(best, a)
	x.awaitPage(proxy, "/readyz", "router 127.0.0.2: no BGP session")
	// A router that restarts replaces its old session, and that session's routes.
	defer Must(sixpackdemo.Connect(t.Context(), a, nil, proxy.Listen)).Stop()
	x.await(all)
}

func TestReloadsChangePolicyWithoutEndingASession(t *testing.T) {
	x := open(t)
	fromA, proxyA := x.join(a, "")
	fromB, _ := x.join(b, "")
	atC, proxyC := x.join(c, "[[rank.rule]]\nas_path = \"^64497_\"\nlocal_pref = 200")
	Check(t, x.SetLoad(map[string]int{b.Name: 80}))
	Check(t, fromA.Announce(prefix, route.Community{sixpackdemo.ExchangeASN, c.ASN}, route.Community{a.ASN, 1}))
	x.await(atC, a)
	if got := atC.Heard(prefix)[0].Route; !got.Equal(route.Make(a.Address, []uint32{a.ASN, 64511}, route.Community{a.ASN, 1})) {
		t.Errorf("the route arrived as %x", got.Encode())
	}
	Check(t, fromB.Announce(prefix))
	x.await(atC, b)
	x.reload(proxyC, x.MemberFile(c, "[rank]\norder = \"port-first\"\n[[rank.rule]]\npeers = [64497]\nlocal_pref = 200"))
	x.await(atC, a)
	x.reload(proxyA, x.MemberFile(a, "[[export.rule]]\npeers = [64498]\naction = \"deny\""))
	x.await(atC, b)

	x.reload(proxyA, x.MemberFile(a, `mode = "all"`))
	Check(t, sixpackdemo.Await(t.Context(), "the refusal", func() bool {
		return len(proxyA.Logged(func(r sixpackdemo.Record) bool { return strings.Contains(r.Error, "changing mode needs a restart") })) > 0
	}))
	x.awaitPage(proxyC, "/metrics", `routeproof_sixpack_member_unusable_routes{router="127.0.0.1"} 1`)
	x.awaitPage(proxyC, "/metrics", `routeproof_sixpack_member_sessions_total{router="127.0.0.1"} 1`)
	x.awaitPage(x.Servers[1], "/metrics", "routeproof_sixpack_server_routes 2")
	x.Servers[1].Stop()
	x.awaitPage(x.Servers[0], "/readyz", "not paired")
	x.awaitPage(proxyC, "/metrics", "routeproof_sixpack_member_ready 0")
}

func TestLostPortLoadIsReportedAndThenForgotten(t *testing.T) {
	x := open(t)
	fromA, _ := x.join(a, "")
	fromB, _ := x.join(b, "")
	atC, _ := x.join(c, "")
	Check(t, x.SetLoad(map[string]int{a.Name: 80}))
	Check(t, fromA.Announce(prefix))
	x.await(atC, a)
	Check(t, fromB.Announce(prefix))
	x.await(atC, b)
	x.awaitPage(x.Servers[0], "/metrics", "routeproof_sixpack_server_ports_unmeasured 0")

	Check(t, os.Remove(filepath.Join(x.Dir, "load.txt")))
	x.awaitPage(x.Servers[0], "/metrics", "routeproof_sixpack_server_port_load_fresh 0")
	x.awaitPage(x.Servers[0], "/metrics", "routeproof_sixpack_server_ports_unmeasured 0")
	x.reload(x.Servers[0], strings.Replace(x.ServerFile(0, "127.0.0.1:0"), "[port_load]", "[port_load]\nmax_age = \"100ms\"", 1))
	x.await(atC, a)
	x.awaitPage(x.Servers[0], "/metrics", "routeproof_sixpack_server_ports_unmeasured 4")
}
