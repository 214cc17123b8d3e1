package feed

import (
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net"
	"net/netip"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/osrg/gobgp/v4/pkg/packet/bgp"
	"github.com/vishvananda/netlink"
	"go.uber.org/goleak"

	"github.com/routeproof/routeproof/internal/bgp/rib"
	"github.com/routeproof/routeproof/internal/bgp/ribgen"
	"github.com/routeproof/routeproof/internal/bgp/routing"
	"github.com/routeproof/routeproof/internal/ops/config"
	"github.com/routeproof/routeproof/internal/sys/namespace"
	. "github.com/routeproof/routeproof/internal/testbed/testenv"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

var (
	gateway = netip.MustParseAddr("192.0.2.2")
	prefix  = netip.MustParsePrefix("198.51.100.0/24")
	quiet   = slog.New(slog.DiscardHandler)
)

// A bench runs a feed into a table, and notes the paths chosen for prefix.
type bench struct {
	*Feed
	t       testing.TB
	batches chan routing.Batch
	table   *routing.Table
	prefix  netip.Prefix
	paths   string
	choices map[netip.Prefix]routing.Choice
	listed  int // how many kernel routes have come
}

func newBench(t testing.TB) *bench {
	return &bench{t: t, batches: make(chan routing.Batch, 100), table: routing.New(), prefix: prefix, choices: map[netip.Prefix]routing.Choice{}}
}

func (b *bench) run(f *Feed, wrap func(func() error) error) *bench {
	b.Feed = f
	ctx, cancel := context.WithCancel(b.t.Context())
	done := make(chan error)
	go func() { done <- wrap(func() error { f.Run(ctx); return nil }) }()
	b.t.Cleanup(func() { cancel(); Check(b.t, <-done) })
	return b
}

func start(t *testing.T, c Config) *bench {
	var checker config.Checker
	feeds := []Config{c}
	Validate(&checker, feeds, 64496)
	Check(t, checker.Err())
	b := newBench(t)
	b.table.Apply(routing.Batch{Feed: routing.KernelFeed, Routes: []routing.KernelRoute{{Prefix: prefix, Via: []routing.Neighbour{{Addr: gateway, Link: "up0"}}}}})
	return b.run(New(feeds[0], routing.FirstFeed, b.batches, quiet), func(f func() error) error { return f() })
}

func (b *bench) Regroup(c routing.Choice, _ routing.Group) routing.Group {
	if b.choices[c.Prefix] = c; c.Prefix == b.prefix {
		var paths []rib.Path
		for _, leg := range c.Legs {
			paths = append(paths, leg.Paths...)
		}
		slices.Sort(paths)
		b.paths = fmt.Sprint(paths)
	}
	return 0
}

func (*bench) Paint(netip.Prefix, routing.Group) {}

// await waits for the paths, and for a problem with the given text, or none.
func (b *bench) await(paths, problem string) {
	b.t.Helper()
	for deadline := time.Now().Add(20 * time.Second); ; {
		select {
		case batch := <-b.batches:
			b.table.Apply(batch)
		case <-time.After(10 * time.Millisecond):
		}
		b.table.Resolve(1000, 1, b)
		_, err := b.Health()
		if b.paths == paths && (err == nil) == (problem == "") && strings.Contains(fmt.Sprint(err), problem) {
			return
		}
		if time.Now().After(deadline) {
			b.t.Fatalf("paths %s, problem %v; want %s and %q", b.paths, err, paths, problem)
		}
	}
}

func route(asns ...uint32) ribgen.Route {
	return ribgen.Route{Prefixes: []netip.Prefix{prefix}, NextHop: gateway, Path: rib.Path("").Add(rib.Sequence, asns...)}
}

func duration(d time.Duration) *config.Duration { return &config.Duration{Duration: d} }

func TestSessionNeverAnnouncesAndNoticesSilence(t *testing.T) {
	listener := Must(net.ListenTCP("tcp4", &net.TCPAddr{IP: net.IPv4(127, 0, 0, 1)}))
	defer listener.Close()
	address := netip.MustParseAddrPort(listener.Addr().String())
	b := start(t, Config{Type: BGP, Peer: config.Addr{Addr: address.Addr()}, Port: int(address.Port()), HoldTime: duration(3 * time.Second)})
	greet := func(asn uint16) net.Conn {
		conn := Must(listener.Accept())
		t.Cleanup(func() { _ = conn.Close() })
		capabilities := bgp.NewOptionParameterCapability([]bgp.ParameterCapabilityInterface{bgp.NewCapFourOctetASNumber(uint32(asn))})
		Must(conn.Write(Must(Must(bgp.NewBGPOpenMessage(asn, 90, gateway, []bgp.OptionParameterInterface{capabilities})).Serialize())))
		return conn
	}
	greet(64511)
	b.await("[]", "the router is AS64511, not AS64496; correct peer_asn")

	conn := greet(64496)
	self := route(1, 2)
	self.NextHop = address.Addr()
	Must(conn.Write(self.Update()))
	b.await("[1 2]", "")
	b.await("[]", "nothing came for the hold time of 3s")
	var kinds []byte
	for sent := Must(io.ReadAll(conn)); len(sent) > 0; sent = sent[sent[17]:] {
		kinds = append(kinds, '0'+sent[18])
	}
	if got := strings.ReplaceAll(string(kinds), "4", ""); got != "13" || len(kinds) < 4 {
		t.Errorf("sent messages of types %s; want an OPEN, keepalives and a notification", kinds)
	}
}

func TestBMPAllowListAndStaleness(t *testing.T) {
	free := Must(net.ListenTCP("tcp4", &net.TCPAddr{IP: net.IPv4(127, 0, 0, 1)}))
	Check(t, free.Close())
	b := start(t, Config{Type: BMP, Listen: config.Listen(free.Addr().String()), StaleAfter: duration(2 * time.Second), Allow: []config.Prefix{{Prefix: netip.MustParsePrefix("127.0.0.2/32")}}})
	b.await("[]", "no router has connected")
	report := func(from byte, data []byte) {
		dialer := net.Dialer{LocalAddr: &net.TCPAddr{IP: net.IPv4(127, 0, 0, from)}}
		conn := Must(dialer.DialContext(t.Context(), "tcp4", free.Addr().String()))
		t.Cleanup(func() { _ = conn.Close() })
		_, _ = conn.Write(data) // it may be refused
	}
	report(3, route(6).BMP())
	b.await("[]", "refused BMP from 127.0.0.3")
	report(2, []byte("GET / HTTP/1.1\r\n"))
	b.await("[]", "no BMP message of version 3")
	report(2, route(1, 2).BMP())
	b.await("[1 2]", "")
	b.await("[]", "is stale")
}

func TestMRTFileIsReadAgainWhenItChanges(t *testing.T) {
	path := filepath.Join(t.TempDir(), "table.mrt")
	b := start(t, Config{Type: MRT, Path: config.Text(path)})
	b.await("[]", "no such file")
	write := func(data []byte) {
		Check(t, errors.Join(os.WriteFile(path+".new", data, 0o600), os.Rename(path+".new", path)))
	}
	write(route(1, 2).MRT())
	b.await("[1 2]", "")
	write(route(1, 3).MRT()[:30])
	b.await("[1 2]", "is truncated in the record at offset 0")
	write(route(1, 3).MRT())
	b.await("[1 3]", "")
	Check(t, os.Chtimes(path, time.Time{}, time.Now().Add(-25*time.Hour)))
	b.await("[]", "is stale")
}

// newRouter returns a namespace with one link, which has an address.
func newRouter(t *testing.T, address string) (in func(func() error) error, h *netlink.Handle, link netlink.Link) {
	Kernel(t)
	ns := Must(namespace.New())
	h = Must(netlink.NewHandleAt(ns))
	t.Cleanup(func() { h.Close(); _ = ns.Close() })
	Check(t, h.LinkAdd(&netlink.Veth{LinkAttrs: netlink.LinkAttrs{Name: "a"}, PeerName: "b"}))
	link = Must(h.LinkByName("a"))
	Check(t, errors.Join(h.LinkSetUp(link), h.LinkSetUp(Must(h.LinkByName("b"))), h.AddrAdd(link, Must(netlink.ParseAddr(address)))))
	return func(f func() error) error { return namespace.Do(ns, f) }, h, link
}

func TestKernelRoutesAreFollowed(t *testing.T) {
	in, h, link := newRouter(t, "192.0.2.1/24")
	dst := Must(netlink.ParseIPNet(prefix.String()))
	via := func(host byte) net.IP { return net.IPv4(192, 0, 2, host) }
	Check(t, h.RouteAdd(&netlink.Route{Dst: dst, Gw: via(2), Priority: 20}))

	b := newBench(t)
	for host := range byte(5) {
		hop := netip.AddrFrom4([4]byte{192, 0, 2, host})
		b.table.Apply(routing.Batch{Feed: routing.FirstFeed, Events: []rib.Event{{Prefix: prefix, Peer: rib.Peer{Address: hop}, NextHop: hop, Path: route(uint32(host)).Path}}})
	}
	b.run(NewKernel(254, b.batches, quiet), in)
	b.await("[2]", "")
	Check(t, h.RouteAdd(&netlink.Route{Dst: dst, Gw: via(4), Table: 7}))
	Check(t, h.RouteReplace(&netlink.Route{Dst: dst, Priority: 20, MultiPath: []*netlink.NexthopInfo{{Gw: via(2)}, {Gw: via(3)}}}))
	b.await("[2 3]", "")
	Check(t, h.RouteAdd(&netlink.Route{Dst: dst, Gw: via(4), Priority: 10}))
	b.await("[4]", "")
	Check(t, h.RouteDel(&netlink.Route{Dst: dst, Priority: 10}))
	Check(t, h.RouteReplace(&netlink.Route{Dst: dst, Gw: via(3), Priority: 20}))
	b.await("[3]", "")
	Check(t, h.LinkSetDown(link))
	b.await("[]", "")
}

func TestIPv6KernelRoutesAreFollowed(t *testing.T) {
	in, h, link := newRouter(t, "2001:db8::1/64")
	b := newBench(t)
	b.prefix = netip.MustParsePrefix("2001:db8:100::/48")
	via := func(gateway string) *netlink.Route {
		return &netlink.Route{Dst: Must(netlink.ParseIPNet(b.prefix.String())), Gw: net.ParseIP(gateway), LinkIndex: link.Attrs().Index}
	}
	meet := func(mac byte, addresses ...string) {
		for _, a := range addresses {
			Check(t, h.NeighSet(&netlink.Neigh{LinkIndex: link.Attrs().Index, State: netlink.NUD_PERMANENT, IP: net.ParseIP(a), HardwareAddr: net.HardwareAddr{2, 0, 0, 0, 0, mac}}))
		}
	}
	for asn, hop := range map[uint32]string{2: "2001:db8::2", 3: "2001:db8::3", 4: "2001:db8::4", 5: "fe80::5"} {
		hop := netip.MustParseAddr(hop)
		b.table.Apply(routing.Batch{Feed: routing.FirstFeed, Events: []rib.Event{{Prefix: b.prefix, Peer: rib.Peer{Address: hop}, NextHop: hop, Path: route(asn).Path}}})
	}
	meet(2, "fe80::2", "2001:db8::2")
	Check(t, h.RouteAdd(via("fe80::2")))
	b.run(NewKernel(254, b.batches, quiet), in)
	b.await("[2]", "")
	Check(t, h.RouteAppend(via("2001:db8::3")))
	b.await("[2 3]", "")
	Check(t, h.RouteDel(via("fe80::2")))
	b.await("[3]", "")

	// Until the kernel has met a neighbour by both addresses, no path is known to be its.
	for _, c := range []struct {
		mac            byte
		gateway, other string
	}{{4, "fe80::4", "2001:db8::4"}, {5, "2001:db8::5", "fe80::5"}} {
		Check(t, h.RouteReplace(via(c.gateway)))
		b.await("[]", "")
		meet(c.mac, c.gateway, c.other)
		b.await(fmt.Sprintf("%d", []byte{c.mac}), "")
	}
	Check(t, h.RouteDel(via("2001:db8::5")))
	b.await("[]", "")
}
