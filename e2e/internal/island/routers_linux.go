package promise

import (
	"fmt"
	"io"
	"net"
	"net/netip"
	"os"
	"strings"

	"github.com/osrg/gobgp/v4/pkg/packet/bgp"

	. "github.com/routeproof/routeproof/e2e/internal/harness"
	"github.com/routeproof/routeproof/internal/bgp/bmpgen"
	"github.com/routeproof/routeproof/internal/bgp/rib"
	"github.com/routeproof/routeproof/internal/promise/route"
	. "github.com/routeproof/routeproof/internal/testbed/testenv"
)

const (
	birdHead = `log stderr { error, warning, remote };
router id %s;
protocol device {}
protocol direct { ipv4; ipv6; }
filter outward { if source = RTS_DEVICE then reject; if net = 198.19.3.0/24 && source = RTS_STATIC then bgp_community.add((65535, 65281)); accept; }
template bgp quick { local as %d; connect delay time 1; connect retry time 1; error wait time 1, 1; }
protocol bgp imports from quick {
	local %[1]s; neighbor 198.18.7.2 as %[2]d; passive on;
	ipv4 { import none; export where source = RTS_BGP; add paths tx; next hop keep; };
	ipv6 { import none; export where source = RTS_BGP; add paths tx; next hop keep; };
}
`
	// A neighbour's session, and the recorder's copy of it.
	birdNeighbour = `protocol bgp %s from quick {
	local %s; neighbor %s as %d;
	ipv4 { import filter { %s accept; }; export filter outward; }; ipv6 { import all; export filter outward; };
}
protocol bgp %[1]s_copy from quick {
	local %[6]s; neighbor %[7]s as %[4]d; multihop; passive on;
	ipv4 { import none; export filter outward; }; ipv6 { import none; export filter outward; next hop address 2001:db8::1; };
}
`
	birdReplay = `protocol bgp replay from quick {
	local %s; neighbor 198.18.7.3 as %d; multihop; passive on;
	ipv4 { import filter { bgp_local_pref = 200; accept; }; export none; }; ipv6 { import filter { bgp_local_pref = 200; accept; }; export none; };
}
`
	asReplay = 64508
)

// via shapes a static route's path.
func via(path ...uint32) (commands string) {
	for _, asn := range path {
		commands = fmt.Sprintf("bgp_path.prepend(%d); ", asn) + commands
	}
	return commands
}

// bird starts BIRD, or has it read another configuration.
func (s *site) bird(conf string) {
	_, err := os.Stat(s.dir + "/bird.conf")
	if Write(s.t, s.dir, "bird.conf", conf); err == nil {
		s.birdc("configure")
		return
	}
	s.start("bird", "bird", "-f", "-s", "bird.ctl", "-c", "bird.conf")
	Eventually(s.t, "BIRD on "+s.name, func() bool { _, err := os.Stat(s.dir + "/bird.ctl"); return err == nil })
}

func (s *site) birdc(command ...string) {
	s.run(append([]string{"birdc", "-s", "bird.ctl"}, command...)...)
}

// route puts a neighbour's routes in force.
func (s *site) route() {
	conf := fmt.Sprintf(birdHead, s.address, s.asn) + fmt.Sprintf(birdReplay, s.address, asReplay) +
		fmt.Sprintf(birdNeighbour, "e", s.address, s.elector, ASE, "", s.address, mirrorOf(s)) + "protocol static { ipv4;\n"
	for prefix, commands := range s.routes {
		conf += fmt.Sprintf("route %s blackhole { %s};\n", prefix, commands)
	}
	s.bird(conf + "}\n")
}

// birdElector takes the commands of each neighbour's import filter.
func (i *island) birdElector(filters map[*site]string) {
	conf := fmt.Sprintf(birdHead, i.e.address, ASE)
	for _, s := range i.spokes {
		conf += fmt.Sprintf(birdNeighbour, s.name, s.elector, s.address, s.asn, filters[s], i.e.address, mirrorOf(s))
	}
	i.e.bird(conf)
}

// frrElector shows its imports over BMP, and its exports on a session for each neighbour.
func (i *island) frrElector() {
	Tools(i.t, "/usr/lib/frr/bgpd", "vtysh")
	var maps, sessions, family strings.Builder
	for _, s := range i.spokes {
		fmt.Fprintf(&maps, "route-map from-%s permit 100\nroute-map to-%[1]s permit 100\n set ipv6 next-hop global %s\n", s.name, s.ipv6(1))
		fmt.Fprintf(&sessions, " neighbor %s remote-as %d\n neighbor %[1]s timers connect 1\n", s.address, s.asn)
		fmt.Fprintf(&sessions, " neighbor %s remote-as %d\n neighbor %[1]s passive\n neighbor %[1]s ebgp-multihop\n", mirrorOf(s), s.asn)
		fmt.Fprintf(&family, "  neighbor %s soft-reconfiguration inbound\n  neighbor %[1]s route-map from-%s in\n", s.address, s.name)
		for _, address := range []string{s.address, mirrorOf(s)} {
			fmt.Fprintf(&family, "  neighbor %s activate\n  neighbor %[1]s route-map to-%s out\n", address, s.name)
		}
	}
	conf := Write(i.t, i.e.dir, "bgpd.conf", fmt.Sprintf(`log stdout informational
bgp route-map delay-timer 1
%srouter bgp %d
 bgp router-id %s
 no bgp network import-check
%s address-family ipv4 unicast
%s exit-address-family
 address-family ipv6 unicast
%[5]s exit-address-family
 bmp targets routeproof
  bmp monitor ipv4 unicast pre-policy
  bmp monitor ipv6 unicast pre-policy
  bmp connect 127.0.0.1 port 11019 min-retry 100 max-retry 500
`, &maps, ASE, i.e.address, &sessions, &family))
	i.e.start("bgpd", "/usr/lib/frr/bgpd", "-Z", "-P", "0", "-M", "bmp", "-f", conf, "-i", i.e.dir+"/bgpd.pid", "--vty_socket", i.e.dir)
}

func (s *site) vtysh(lines ...string) {
	args := []string{"vtysh", "--vty_socket", s.dir, "-d", "bgpd"}
	for _, line := range lines {
		args = append(args, "-c", line)
	}
	s.run(args...)
}

// inject opens a BGP session to a producer's router, as its upstream.
func (s *site) inject() (conn net.Conn) {
	hello := Must(bgp.NewBGPOpenMessage(asReplay, 0, netip.MustParseAddr("198.18.7.3"), []bgp.OptionParameterInterface{
		bgp.NewOptionParameterCapability([]bgp.ParameterCapabilityInterface{
			bgp.NewCapMultiProtocol(bgp.RF_IPv4_UC), bgp.NewCapMultiProtocol(bgp.RF_IPv6_UC), bgp.NewCapFourOctetASNumber(asReplay),
		}),
	}))
	Check(s.t, s.do(func() (err error) {
		conn, err = (&net.Dialer{LocalAddr: &net.TCPAddr{IP: net.IPv4(198, 18, 7, 3)}}).Dial("tcp", s.address+":179")
		return err
	}))
	s.t.Cleanup(func() { _ = conn.Close() })
	Must(conn.Write(append(Must(hello.Serialize()), Must(bgp.NewBGPKeepAliveMessage().Serialize())...)))
	go func() { _, _ = io.Copy(io.Discard, conn) }()
	return conn
}

// A dealtTrace deals the peers of a public trace of updates between the two producers.
type dealtTrace struct {
	conns   [2]net.Conn
	updates [2][][]byte
}

func (i *island) newReplay() *dealtTrace {
	file := Must(os.Open(Data(i.t, "mrt/ris-updates.20160811.1600.gz")[0]))
	defer file.Close()
	reader := Must(rib.NewReader(file))
	for reader.KeepTags = true; reader.Next() == nil; {
	}
	r, producers := &dealtTrace{conns: [2]net.Conn{i.r.inject(), i.x.inject()}}, [2]*site{i.r, i.x}
	dealt := map[netip.Addr]int{}
	for _, e := range reader.Events {
		if _, known := dealt[e.Peer.Address]; !known {
			dealt[e.Peer.Address] = len(dealt) % 2
		}
		if n := dealt[e.Peer.Address]; e.Kind != rib.PeerDown {
			hops := bmpgen.NextHops{netip.AddrFrom4([4]byte{198, 18, byte(producers[n].link), 77}), netip.MustParseAddr(producers[n].ipv6(77))}
			r.updates[n] = append(r.updates[n], bmpgen.Update(hops, Must(route.FromEvent(e)).Prepend(asReplay), e.Prefix))
		}
	}
	if total := len(r.updates[0]) + len(r.updates[1]); total != 39256+1956 {
		i.t.Fatalf("the trace has %d updates", total)
	}
	return r
}

// play sends one of some equal parts.
func (r *dealtTrace) play(part, parts int) {
	for n, updates := range r.updates {
		buffers := net.Buffers(append([][]byte{}, updates[part*len(updates)/parts:(part+1)*len(updates)/parts]...))
		Must(buffers.WriteTo(r.conns[n]))
	}
}
