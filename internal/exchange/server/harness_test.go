package server_test

import (
	"context"
	"fmt"
	"log/slog"
	"net"
	"net/netip"
	"slices"
	"sync"
	"testing"
	"time"

	"go.uber.org/goleak"

	"github.com/routeproof/routeproof/internal/exchange/client"
	"github.com/routeproof/routeproof/internal/exchange/policy"
	"github.com/routeproof/routeproof/internal/exchange/route"
	"github.com/routeproof/routeproof/internal/exchange/server"
	"github.com/routeproof/routeproof/internal/exchange/wire"
	. "github.com/routeproof/routeproof/internal/testbed/testenv"
	"github.com/routeproof/routeproof/internal/trust/pki"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

const exchangeASN = 64500

var quiet = slog.New(slog.DiscardHandler)

type failer interface {
	Helper()
	Fatal(...any)
}

func await(t failer, what string, done func() bool) {
	t.Helper()
	for deadline := time.Now().Add(time.Minute); !done(); time.Sleep(time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatal("gave up waiting for ", what)
		}
	}
}

// background runs f until the returned function is called.
func background(f func(context.Context)) (stop func()) {
	ctx, cancel := context.WithCancel(context.Background())
	var wg sync.WaitGroup
	wg.Go(func() { f(ctx) })
	return func() { cancel(); wg.Wait() }
}

func prefix(n int) netip.Prefix {
	return netip.PrefixFrom(netip.AddrFrom4([4]byte{198, 18, byte(n >> 8), byte(n)}), 32)
}

// An exchange is two servers over TLS on loopback.
type exchange struct {
	roster   wire.Roster
	keys     []*pki.Identity
	settings [2]server.Settings
	servers  [2]*server.Server
	listen   [2]string
	remotes  [2]client.Server
	stop     [2]func()
}

// newExchange has a member for each AS number, in order of slot. Its servers are not yet running.
func newExchange(asns ...uint32) *exchange {
	x := &exchange{listen: [2]string{"127.0.0.1:0", "127.0.0.1:0"}}
	for i, asn := range asns {
		x.keys = append(x.keys, Must(pki.NewParty()))
		x.roster = append(x.roster, wire.Member{
			Name: fmt.Sprintf("m%02d", i), ASN: asn, Pin: x.keys[i].Pin(), MaxPrefixes: 5000,
			Addresses: []netip.Addr{netip.AddrFrom4([4]byte{192, 0, 2, byte(1 + i)})},
		})
	}
	ids := [2]*pki.Identity{Must(pki.NewParty()), Must(pki.NewParty())}
	for i, id := range ids {
		x.settings[i] = server.Settings{First: i == 0, Identity: id, PeerPin: ids[1-i].Pin(), Roster: x.roster, Reserve: 10_000, Backlog: 16 << 20}
	}
	return x
}

func startExchange(t *testing.T, asns ...uint32) *exchange {
	t.Parallel()
	x := newExchange(asns...)
	x.start(t, 0)
	x.start(t, 1)
	x.awaitPaired(t)
	return x
}

func (x *exchange) start(t *testing.T, i int) {
	var l net.Listener
	await(t, "the port", func() bool { l, _ = net.Listen("tcp", x.listen[i]); return l != nil })
	x.listen[i] = l.Addr().String()
	x.remotes[i] = client.Server{Address: x.listen[i], Pin: x.settings[i].Identity.Pin()}
	if i == 0 {
		x.settings[1].PeerAddress = x.listen[0]
	}
	s := server.New(x.settings[i], quiet)
	x.servers[i], x.stop[i] = s, background(func(ctx context.Context) { s.Serve(ctx, l) })
	t.Cleanup(x.stop[i])
}

func (x *exchange) awaitPaired(t failer) {
	await(t, "the pair", func() bool { return x.servers[0].Stats().Paired && x.servers[1].Stats().Paired })
}

func (x *exchange) awaitJoined(t failer, n int) {
	await(t, fmt.Sprint(n, " members"), func() bool { return x.servers[0].Stats().Joined == n && x.servers[1].Stats().Joined == n })
}

type member struct {
	*client.Client
	wire.Member
	settings client.Settings
	stop     func()
}

func (x *exchange) member(slot int, change func(*client.Settings)) *member {
	m := &member{Member: x.roster[slot], settings: client.Settings{
		Identity: x.keys[slot], Servers: x.remotes, Policy: policy.Default(exchangeASN), SelectBest: true, StaleTime: time.Hour,
	}}
	if change != nil {
		change(&m.settings)
	}
	m.Client = client.New(m.settings, quiet)
	m.stop = background(m.Run)
	return m
}

func (x *exchange) join(t *testing.T, slot int, change func(*client.Settings)) *member {
	m := x.member(slot, change)
	t.Cleanup(m.stop)
	m.awaitJoined(t)
	return m
}

func (m *member) awaitJoined(t failer) {
	await(t, m.Name+" to join", func() bool { return m.Stats().Trouble == nil })
}

func (m *member) route(origin uint32, communities ...route.Community) *route.Route {
	return route.Make(m.Addresses[0], []uint32{m.ASN, origin}, communities...)
}

func (m *member) awaitBest(t failer, p netip.Prefix, want *route.Route) {
	t.Helper()
	await(t, m.Name+"'s route to "+p.String(), func() bool {
		got := m.Paths(p, false)
		return want == nil && len(got) == 0 || slices.ContainsFunc(got, func(path client.Path) bool { return path.Equal(want) })
	})
}

// reach shows that a new route gets from one member to another, and so has all that it sent before.
func reach(t failer, from, to *member, n int) {
	t.Helper()
	from.Announce(prefix(n), from.route(1))
	to.awaitBest(t, prefix(n), from.route(1))
}
