package feed

import (
	"fmt"
	"net/netip"
	"strings"
	"syscall"
	"testing"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/routeproof/routeproof/internal/bgp/rib"
	"github.com/routeproof/routeproof/internal/bgp/routing"
	. "github.com/routeproof/routeproof/internal/testbed/testenv"
)

// newSite returns a router whose links upN have the networks 10.0.N.0/24 and fd00:N::/64. Their far ends are farN.
func newSite(t testing.TB, first string) (node, *bench) {
	n, b := newNode(t), newBench(t)
	n.sh(`for i in 1 2 3; do
		ip link add up$i type veth peer name far$i; ip link set up$i up; ip link set far$i up
		ip address add 10.0.$i.1/24 dev up$i; ip address add fd00:$i::1/64 dev up$i
	done
	` + first)
	b.run(NewKernel(unix.RT_TABLE_MAIN, b.batches, quiet), n.in)
	b.until("<nil>", func() string { _, err := b.Health(); return fmt.Sprint(err) })
	return n, b
}

// settle returns once the table has all that follows from the commands so far.
func (b *bench) settle(n node) {
	b.t.Helper()
	// The listings that a link event causes come in order, so those for a link of our own come last.
	marker := netip.MustParsePrefix("10.9.9.0/24")
	n.sh("ip link add marker type veth peer name mate; ip link set mate up; ip link set marker up; ip route add 10.9.9.0/24 via 10.9.0.1 dev marker onlink")
	b.awaitLegs(marker, "10.9.0.1 on marker")
	n.sh("ip link set marker down")
	b.awaitLegs(marker, "")
	n.sh("ip link delete marker")
}

func TestTheMirrorAgreesWithTheKernel(t *testing.T) {
	const one, two, three = "10.0.1.2 on up1", "10.0.2.2 on up2", "10.0.3.2 on up3"
	// Each step is commands, and the next hops after them. P is the prefix.
	for name, steps := range map[string][][2]string{
		"objects": {
			{"sysctl -qw net.ipv4.nexthop_compat_mode=0; ip nexthop add id 1 via 10.0.1.2 dev up1; ip route add P nhid 1; ip route add P via 10.0.3.2 metric 9", one},
			{"ip nexthop add id 2 via 10.0.2.2 dev up2; ip nexthop add id 5 group 1/2; ip route replace P nhid 5", one + ", " + two},
			{"ip nexthop replace id 2 via fe80::2 dev up2", one + ", fe80::2 on up2"},
			{"ip link set far2 down", one},
			{"ip nexthop replace id 1 blackhole", ""},
			{"ip nexthop delete id 1", three},
			{"ip nexthop add id 1 via 10.0.1.2 dev up1; ip nexthop add id 5 group 1", three},
			{"ip route add P nhid 5", one},
			{"ip link delete up1", three},
		},
		"no carrier": {
			{"ip route add P via 10.0.1.2; ip route add P via 10.0.2.2 metric 9", one},
			{"ip link set far1 down; until ip route | grep -q linkdown; do :; done", one},
			{"sysctl -qw net.ipv4.conf.all.ignore_routes_with_linkdown=1", two},
			{"ip link set far1 up", one},
			{"ip link set far1 down", two},
			{"sysctl -qw net.ipv4.conf.all.ignore_routes_with_linkdown=0", one},
		},
		"one metric": {
			{"ip route add P via 10.0.2.2; ip route append P via 10.0.1.2", two},
			{"ip route prepend P via 10.0.3.2", three},
			{"ip route replace P via 10.0.3.3", "10.0.3.3 on up3"},
			{"ip link set up3 down", two},
			{"ip route append P via 10.0.2.2 proto static; ip route delete P via 10.0.2.2 proto static", two},
			{"ip route delete P via 10.0.2.2", one},
		},
		"multipath": {
			{"ip route add P nexthop via 10.0.1.2 nexthop via 10.0.2.2", one + ", " + two},
			{"ip link set up1 down", two},
			{"ip link set up1 up", one + ", " + two},
			{"ip address delete 10.0.2.1/24 dev up2", one},
			{"ip address add 10.0.2.1/24 dev up2", one + ", " + two},
			{"ip link delete up2", ""},
		},
		"source address": {
			{"ip address add 10.1.1.1/32 dev lo; ip route add P via 10.0.1.2 src 10.1.1.1; ip route add P via 10.0.2.2 metric 9", one},
			{"ip address delete 10.1.1.1/32 dev lo", two},
		},
		"devices": {
			{"ip tuntap add tun0 mode tun; ip link set tun0 up; ip route add P dev tun0", "tun0"},
			{"ip route replace P dev up1", ""},
			{"ip route replace P via 10.0.1.2", one},
			{"ip link set up1 down; ip link set up1 name wan; ip link set wan up; ip route add P via 10.0.1.2", "10.0.1.2 on wan"},
			{"ip route replace unreachable P", ""},
		},
		"IPv6": {
			{"sysctl -qw net.ipv6.conf.all.ignore_routes_with_linkdown=1; ip route add P via fe80::1 dev up1 metric 5; ip route add P via fd00:3::2 metric 9", "fe80::1 on up1"},
			{"ip route append P via fe80::1 dev up2 metric 5", "fe80::1 on up1, fe80::1 on up2"},
			{"ip link set far1 down", "fe80::1 on up2"},
			{"ip link set far2 down", "fd00:3::2 on up3"},
			{"ip link set far1 up; ip link set far2 up", "fe80::1 on up1, fe80::1 on up2"},
			{"ip link delete up1", "fe80::1 on up2"},
			{"sysctl -qw net.ipv6.route.skip_notify_on_dev_down=1; ip link set up2 down", "fd00:3::2 on up3"},
		},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			p := prefix
			if name == "IPv6" {
				p = netip.MustParsePrefix("2001:db8:100::/48")
			}
			n, live := newSite(t, "")
			for _, step := range steps {
				n.sh(strings.ReplaceAll(step[0], "P", p.String()))
				live.settle(n)
				live.awaitLegs(p, step[1])
				t.Run("from the start", func(t *testing.T) {
					fresh := newBench(t)
					fresh.run(NewKernel(unix.RT_TABLE_MAIN, fresh.batches, quiet), n.in)
					fresh.awaitLegs(p, step[1])
				})
			}
		})
	}
}

func TestUplinksAndNeighboursAreFollowed(t *testing.T) {
	n, b := newSite(t, `ip route add default via 10.0.1.2; ip route add default via 10.0.2.2 table 7
		ip neighbour add 10.0.2.2 dev up2 lladdr 02:00:00:00:00:02
		ip tuntap add tun0 mode tun; ip link set tun0 up; ip route add 10.4.0.1 dev tun0`)
	hop := netip.MustParseAddr("10.0.2.2")
	b.table.Apply(routing.Batch{Feed: routing.FirstFeed, Events: []rib.Event{{Prefix: prefix, NextHop: hop, Path: route(2).Path}}})
	want := func(commands, uplinks, link string, mac byte, path string) {
		t.Helper()
		n.sh(commands)
		b.settle(n)
		b.until(uplinks+path, func() string {
			return fmt.Sprint(b.table.Uplinks(), crossed(b.table.ChooseVia(prefix, routing.Exit{Link: link, MAC: [6]byte{2, 5: mac}}).Legs[0]))
		})
	}
	want("true", "[up1 up2]", "up2", 2, "[2]")
	want("ip neighbour delete 10.0.2.2 dev up2; ip route delete default; ip route add default dev tun0 table 8", "[tun0 up1 up2]", "up2", 2, "[2]")
	want("ip neighbour add 10.0.2.2 dev up2 lladdr 02:00:00:00:00:03; ip link delete tun0", "[up1 up2]", "up2", 2, "[]")
	want("ip nexthop add id 1 via 10.0.3.2 dev up3; ip route add default nhid 1 table 9", "[up1 up2 up3]", "up2", 3, "[2]")
	want("ip link set up2 down; ip link set up2 name wan; ip link set wan up; ip route add default via 10.0.2.2 table 7; ip neighbour add 10.0.2.2 dev wan lladdr 02:00:00:00:00:03",
		"[up1 up3 wan]", "wan", 3, "[2]")
}

func manyRoutes(n int) string {
	return fmt.Sprintf(`awk 'BEGIN { for (i = 0; i < %d; i++) printf "route add 100.%%d.%%d.0/24 via 10.0.1.2\n", i/256, i%%256 }' | ip -batch -`, n)
}

func TestAnEventListsOnlyTheRoutesOfItsLink(t *testing.T) {
	n, b := newSite(t, manyRoutes(2000)+"; ip route add 198.51.100.0/24 via 10.0.2.2")
	b.settle(n)
	for _, commands := range []string{
		"ip link set up1 alias transit; ip link set up1 promisc on; ip address replace 10.0.1.1/24 dev up1",
		"ip link add guest type veth; ip link set guest up; ip link delete guest",
		"ip nexthop add id 1 via 10.0.1.2 dev up1; ip nexthop delete id 1",
		"ip address delete 10.0.3.1/24 dev up3",
		"ip link set up2 down",
	} {
		b.listed = 0
		n.sh(commands)
		if b.settle(n); b.listed > 20 {
			t.Errorf("%s: %d routes were listed", commands, b.listed)
		}
	}
	b.awaitLegs(prefix, "")
	b.awaitLegs(netip.MustParsePrefix("100.7.0.0/24"), "10.0.1.2 on up1")
	n.sh("ip link set up1 down")
	b.until("0", func() string { routes, _ := b.table.Routes(routing.KernelFeed); return fmt.Sprint(routes - 1) }) // up3's IPv6 network
}

// BenchmarkLinkEvent takes a link with a few routes down and up beside 50,000 others, and waits for the table each time.
func BenchmarkLinkEvent(tb *testing.B) {
	n, b := newSite(tb, manyRoutes(50_000)+"; sysctl -qw net.ipv6.conf.up3.disable_ipv6=1")
	b.until("true", func() string {
		routes, _ := b.table.Routes(routing.KernelFeed)
		return fmt.Sprint(len(b.batches) == 0 && routes > 50_000)
	})
	h := Must(netlink.NewHandleAt(n.ns))
	defer h.Close()
	link := Must(h.LinkByName("up3"))
	for tb.Loop() {
		for _, set := range []func(netlink.Link) error{h.LinkSetDown, h.LinkSetUp} {
			Check(tb, set(link))
			for swept := false; !swept; {
				batch := <-b.batches
				b.table.Apply(batch)
				swept = batch.Sweep
			}
		}
	}
	tb.ReportMetric(tb.Elapsed().Seconds()*1000/float64(2*tb.N), "ms/event")
}

// FuzzKernelMessages gives two messages to a mirror that knows one link, and its batches to a table.
func FuzzKernelMessages(f *testing.F) {
	link := []byte{0, 0, 1, 0, 1, 0, 0, 0, 1, 0, 0, 0, 0, 0, 0, 0, 8, 0, 3, 0, 'u', 'p', '0', 0}
	multipath := []byte{2, 24, 0, 0, 254, 0, 0, 1, 0, 0, 0, 0, 8, 0, 1, 0, 10, 0, 0, 0, 20, 0, 9, 0, 16, 0, 0, 0, 1, 0, 0, 0, 8, 0, 5, 0, 1, 2, 3, 4}
	f.Add(uint8(unix.RTM_NEWROUTE), multipath, uint8(unix.RTM_DELLINK), link)
	f.Add(uint8(unix.RTM_NEWNEIGH), []byte{2, 0, 0, 0, 1, 0, 0, 0, 2, 0, 0, 0, 8, 0, 1, 0, 1, 2, 3, 4, 10, 0, 2, 0, 2, 0, 0, 0, 0, 1}, uint8(unix.RTM_DELROUTE), multipath)
	f.Add(uint8(unix.RTM_NEWNEXTHOP), []byte{8: 8, 0, 1, 0, 5, 0, 0, 0, 12, 0, 2, 0, 5, 0, 0, 0, 0, 0, 0, 0}, uint8(unix.RTM_DELADDR), []byte{2, 4: 1, 8: 8, 0, 2, 0, 1, 2, 3, 4})
	f.Add(uint8(unix.RTM_NEWNETCONF), []byte{2, 0, 0, 0, 8, 0, 1, 0, 1, 0, 0, 0, 8, 0, 6, 0, 1, 0, 0, 0}, uint8(unix.NLMSG_DONE), []byte{0, 0, 0, 0})
	f.Fuzz(func(t *testing.T, firstKind uint8, first []byte, secondKind uint8, second []byte) {
		b := newBench(t)
		m := newMirror(unix.RT_TABLE_MAIN, func(batch routing.Batch) {
			for _, r := range batch.Routes {
				if !r.Prefix.IsValid() || r.Prefix != r.Prefix.Masked() {
					t.Fatalf("%+v", r)
				}
			}
			b.table.Apply(batch)
		})
		for i, data := range [][]byte{link, first, second} {
			kind := [...]uint8{unix.RTM_NEWLINK, firstKind, secondKind}[i]
			_ = m.handle(syscall.NetlinkMessage{Header: syscall.NlMsghdr{Type: uint16(kind)}, Data: data}) // an error is an answer
		}
		m.flush()
		b.table.Resolve(100, 1, b)
		for _, c := range b.choices {
			if !c.Gone && len(c.Legs) == 0 {
				t.Fatalf("%+v", c)
			}
		}
	})
}
