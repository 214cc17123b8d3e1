package island

import (
	"fmt"
	"os"
	"strings"

	. "github.com/routeproof/routeproof/e2e/internal/harness"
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
	ASReplay = 64508
)

// Via shapes a static route's path.
func Via(path ...uint32) (commands string) {
	for _, asn := range path {
		commands = fmt.Sprintf("bgp_path.prepend(%d); ", asn) + commands
	}
	return commands
}

// bird starts BIRD, or has it read another configuration.
func (s *Site) bird(conf string) {
	_, err := os.Stat(s.Dir + "/bird.conf")
	if Write(s.T, s.Dir, "bird.conf", conf); err == nil {
		s.Birdc("configure")
		return
	}
	s.Spawn("bird", "bird", "-f", "-s", "bird.ctl", "-c", "bird.conf")
	Eventually(s.T, "BIRD on "+s.Name, func() bool { _, err := os.Stat(s.Dir + "/bird.ctl"); return err == nil })
}

func (s *Site) Birdc(command ...string) {
	s.Run(append([]string{"birdc", "-s", "bird.ctl"}, command...)...)
}

// Route puts a neighbour's routes in force.
func (s *Site) Route() {
	conf := fmt.Sprintf(birdHead, s.Address, s.ASN) + fmt.Sprintf(birdReplay, s.Address, ASReplay) +
		fmt.Sprintf(birdNeighbour, "e", s.Address, s.elector, ASE, "", s.Address, mirrorOf(s)) + "protocol static { ipv4;\n"
	for prefix, commands := range s.Routes {
		conf += fmt.Sprintf("route %s blackhole { %s};\n", prefix, commands)
	}
	s.bird(conf + "}\n")
}

// BIRDElector takes the commands of each neighbour's import filter.
func (i *Island) BIRDElector(filters map[*Site]string) {
	conf := fmt.Sprintf(birdHead, i.E.Address, ASE)
	for _, s := range i.Spokes {
		conf += fmt.Sprintf(birdNeighbour, s.Name, s.elector, s.Address, s.ASN, filters[s], i.E.Address, mirrorOf(s))
	}
	i.E.bird(conf)
}

// FRRElector shows its imports over BMP, and its exports on a session for each neighbour.
func (i *Island) FRRElector() {
	Tools(i.T, "/usr/lib/frr/bgpd", "vtysh")
	var maps, sessions, family strings.Builder
	for _, s := range i.Spokes {
		fmt.Fprintf(&maps, "route-map from-%s permit 100\nroute-map to-%[1]s permit 100\n set ipv6 next-hop global %s\n", s.Name, s.IPv6(1))
		fmt.Fprintf(&sessions, " neighbor %s remote-as %d\n neighbor %[1]s timers connect 1\n", s.Address, s.ASN)
		fmt.Fprintf(&sessions, " neighbor %s remote-as %d\n neighbor %[1]s passive\n neighbor %[1]s ebgp-multihop\n", mirrorOf(s), s.ASN)
		fmt.Fprintf(&family, "  neighbor %s soft-reconfiguration inbound\n  neighbor %[1]s route-map from-%s in\n", s.Address, s.Name)
		for _, address := range []string{s.Address, mirrorOf(s)} {
			fmt.Fprintf(&family, "  neighbor %s activate\n  neighbor %[1]s route-map to-%s out\n", address, s.Name)
		}
	}
	conf := Write(i.T, i.E.Dir, "bgpd.conf", fmt.Sprintf(`log stdout informational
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
`, &maps, ASE, i.E.Address, &sessions, &family))
	i.E.Spawn("bgpd", "/usr/lib/frr/bgpd", "-Z", "-P", "0", "-M", "bmp", "-f", conf, "-i", i.E.Dir+"/bgpd.pid", "--vty_socket", i.E.Dir)
}

func (s *Site) Vtysh(lines ...string) {
	args := []string{"vtysh", "--vty_socket", s.Dir, "-d", "bgpd"}
	for _, line := range lines {
		args = append(args, "-c", line)
	}
	s.Run(args...)
}

// Offer gives r the shorter route to each of the test's prefixes, and x a longer one to
// three of them. r marks 198.19.3.0/24 as no-export.
func (i *Island) Offer() {
	for n := range 5 {
		prefix := fmt.Sprintf("198.19.%d.0/24", n)
		if i.R.Routes[prefix] = Via(ASP); n < 3 {
			i.X.Routes[prefix] = Via(64507, ASP)
		}
	}
	for _, s := range i.Spokes {
		s.Route()
	}
}
