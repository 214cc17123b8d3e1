//go:build linux

package bpf

import (
	"fmt"
	"net"
	"net/netip"
	"os"
	"testing"
	"time"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/routeproof/routeproof/internal/probe/frame"
	. "github.com/routeproof/routeproof/internal/testbed/testenv"
)

func TestEveryModeCarriesEveryKindOfFrame(t *testing.T) {
	enter(t)
	p := newPair(t)
	bridged(t)
	send := sender(t, "wire")
	vlan, qinq := []byte{0x81, 0, 0, 5}, []byte{0x81, 0, 0, 7, 0x81, 0, 0, 5}
	ethtool("out", unix.ETHTOOL_SFLAGS) // clears VLAN offload, which would hide the outer tag from XDP
	for _, mode := range []Mode{Native, Generic, TC, Clsact} {
		synced(t)(p.Sync(Placement{Inside: []string{"in"}, Mode: mode}))
		synced(t)(p.prover.Sync([]string{"far"}, mode))
		for family, ends := range map[string][2]netip.Addr{"IPv4": {source, destination}, "IPv6": {source6, destination6}} {
			sized := func(n int) []byte {
				return greeting(frame.UDP(netip.AddrPortFrom(ends[0], 1), netip.AddrPortFrom(ends[1], 2), n))
			}
			plain := sized(100)
			kinds := map[string]struct {
				frame   []byte
				vlan    [2]uint16
				growsAt bool // TC
			}{
				"plain": {plain, [2]uint16{}, true}, "jumbo": {sized(8900), [2]uint16{}, true},
				"VLAN": {tagged(plain, vlan...), [2]uint16{5}, true}, "QinQ": {tagged(plain, qinq...), [2]uint16{7, 5}, false},
				"PPPoE": {inPPPoE(plain), [2]uint16{}, false}, "PPPoE over QinQ": {tagged(inPPPoE(plain), qinq...), [2]uint16{7, 5}, false},
				"MPLS": {inMPLS(plain, 2), [2]uint16{}, false},
			}
			for kind, c := range kinds {
				for _, route := range []RouteID{fragmentRoute, wholeRoute} {
					if route == wholeRoute && !mode.IsXDP() && !c.growsAt {
						continue
					}
					what := fmt.Sprintf("%s, %s, %s, route %d", mode, family, kind, route)
					if hit := p.probe(t, what, route, func() { send(c.frame) }); hit.SourceMAC != [6]byte(plain[6:]) || hit.VLAN != c.vlan ||
						hit.Payload != hello || hit.TTL != 64 || hit.Port != 2 || hit.Damaged {
						t.Errorf("%s: %+v", what, hit)
					}
				}
			}
		}
	}
}

// tunnels makes the path in ═ out … far, where ═ is the kernel's forwarding.
// relay takes packets from out to far, and returns the last.
func tunnels(t *testing.T) (in *os.File, relay func(n int) frame.Packet) {
	for _, name := range []string{"ipv4/ip_forward", "ipv6/conf/all/forwarding"} {
		Check(t, os.WriteFile("/proc/sys/net/"+name, []byte("1"), 0))
	}
	for _, name := range []string{"ipv4/conf/all/rp_filter", "ipv4/conf/default/rp_filter"} {
		Check(t, os.WriteFile("/proc/sys/net/"+name, []byte("0"), 0))
	}
	in, out, far := tun(t, "in"), tun(t, "out"), tun(t, "far")
	device := Must(netlink.LinkByName("out"))
	for _, prefix := range prefixes("198.51.100.1/24", "2001:db8:9::1/64") {
		Check(t, netlink.AddrAdd(device, &netlink.Addr{IPNet: network(prefix), Flags: unix.IFA_F_NODAD}))
		rule := netlink.NewRule() // what far receives goes no further
		rule.IifName, rule.Type, rule.Family = "far", unix.RTN_BLACKHOLE, map[bool]int{true: unix.AF_INET, false: unix.AF_INET6}[prefix.Addr().Is4()]
		Check(t, netlink.RuleAdd(rule))
	}
	buffer := make([]byte, 2000)
	return in, func(n int) (p frame.Packet) {
		for Check(t, out.SetReadDeadline(time.Now().Add(30*time.Second))); n > 0; {
			var ok bool
			if p, ok = frame.ParseIP(buffer[:Must(out.Read(buffer))]); ok && p.Protocol == unix.IPPROTO_UDP {
				Must(far.Write(p.IP))
				n--
			}
		}
		return p
	}
}

func TestDevicesWithoutEthernet(t *testing.T) {
	enter(t)
	p := newPair(t)
	in, relay := tunnels(t)
	if states, _ := p.Sync(Placement{Inside: []string{"in"}, Mode: Generic}); Refusal(states) == nil {
		t.Error("XDP was attached to a tun device")
	}
	for _, mode := range []Mode{Auto, Clsact} {
		// Forwarded packets pass the hook for the router's own too, and must not be stamped twice.
		synced(t)(p.Sync(Placement{Inside: []string{"in"}, Outside: []string{"out"}, Mode: mode}))
		synced(t)(p.prover.Sync([]string{"far"}, mode))
		for _, f := range [][]byte{greeting(packet(1)), greeting(packet6(1))} {
			for _, route := range []RouteID{fragmentRoute, wholeRoute} {
				if hit := p.probe(t, fmt.Sprint(mode, route), route, func() { Must(in.Write(f[14:])); relay(1) }); hit.SourceMAC != [6]byte{} ||
					hit.Payload != hello || hit.TTL != 63 || hit.Port != 443 || hit.Damaged {
					t.Errorf("%+v", hit)
				}
			}
		}
	}
}

// A test run leaves an Ethernet header in front of the packet, as GRE does its own.
func TestTunnelHeadersInFrontAreSkipped(t *testing.T) {
	s := newStamper(t, StampOptions{})
	Check(t, s.Assign(everything, 1))
	out := run(t, Must(s.links.family.program(stampJob.variant(Interface{}, TC))), packet(1))
	if Must(s.Counters()).Stamped != 1 || string(withID(out, 0)) != string(packet(1)) {
		t.Errorf("%x", out)
	}
}

func TestTheRoutersOwnTraffic(t *testing.T) {
	enter(t)
	p := newPair(t)
	_, relay := tunnels(t)
	synced(t)(p.Sync(Placement{Outside: []string{"out"}}))
	synced(t)(p.prover.Sync([]string{"far"}, Auto))
	for to, headers := range map[netip.Addr]int{destination: 28, destination6: 48} {
		dial := func(port uint16) *net.UDPConn {
			conn := Must(net.DialUDP("udp", nil, net.UDPAddrFromAddrPort(netip.AddrPortFrom(to, port))))
			t.Cleanup(func() { _ = conn.Close() })
			return conn
		}
		conn := dial(443)
		for _, route := range []RouteID{fragmentRoute, wholeRoute} {
			p.probe(t, fmt.Sprint(to, route), route, func() { Must(conn.Write(make([]byte, 50))); relay(1) })
		}
		// The plan allows 9,000 bytes, and the device 1,500.
		for length, tags := range map[int]int{1484: 1, 1485: 0} {
			Must(conn.Write(make([]byte, length-headers)))
			if got := relay(1); got.Tags != tags || !got.Intact() {
				t.Errorf("%d bytes to %s got %d tags", length, to, got.Tags)
			}
		}
		before := Must(p.Counters())
		Must(dial(47806).Write([]byte("a reply")))
		Must(dial(9).Write([]byte("cover")))
		Check(t, Must(conn.SyscallConn()).Control(func(fd uintptr) { Check(t, unix.SetsockoptInt(int(fd), unix.SOL_UDP, unix.UDP_SEGMENT, 100)) }))
		Must(conn.Write(make([]byte, 400)))
		if last, after := relay(2+4), Must(p.Counters()); last.Tags > 0 || after.Stamped != before.Stamped || after.Merged != before.Merged+1 {
			t.Errorf("replies, cover and a merged packet took the counters from %+v to %+v", before, after)
		}
	}
}
