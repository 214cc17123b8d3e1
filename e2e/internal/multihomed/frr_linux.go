package multihomed

import (
	"fmt"
	"os"

	. "github.com/routeproof/routeproof/e2e/internal/harness"
)

const (
	frrDir = "/usr/lib/frr/"

	frrHead = `log stdout informational
ip prefix-list own permit ` + OwnPrefix + `
route-map own permit 10
 match ip address prefix-list own
route-map upstream permit 10
 set local-preference %d
route-map backup permit 10
 set local-preference 100
router bgp 64496
 bgp router-id ` + Loopback + `
 no bgp network import-check
 bgp bestpath as-path multipath-relax
`
	frrSession = ` neighbor %s%s remote-as %d
 neighbor %[1]s timers connect 1
 address-family ipv4 unicast
  network ` + OwnPrefix + `
  neighbor %[1]s route-map %[4]s in
  neighbor %[1]s route-map own out
  neighbor %[1]s allowas-in 1
 exit-address-family
`
	frrSession6 = ` neighbor %s remote-as %d
 neighbor %[1]s timers connect 1
 address-family ipv6 unicast
  neighbor %[1]s activate
  neighbor %[1]s route-map %[3]s in
 exit-address-family
`
	// The two feeds of docs/guides/routes.md.
	frrBGP = ` neighbor ` + spare + ` remote-as 64496
 neighbor ` + spare + ` passive
 address-family ipv4 unicast
  neighbor ` + spare + ` addpath-tx-all-paths
 exit-address-family
 address-family ipv6 unicast
  neighbor ` + spare + ` activate
  neighbor ` + spare + ` addpath-tx-all-paths
 exit-address-family
`
	frrBMP = ` bmp targets routeproof
  bmp monitor ipv4 unicast post-policy
  bmp monitor ipv6 unicast post-policy
  bmp connect 127.0.0.1 port 11019 min-retry 100 max-retry 1000
 exit
`
)

func (n *Network) configureFRR() {
	preference := 200
	if n.Multipath {
		preference = 100
		n.Edge.Sysctl("ipv4/fib_multipath_hash_policy", 1)
	}
	conf := fmt.Sprintf(frrHead, preference)
	for _, provider := range []*Node{n.Upstream, n.Backup} {
		peer, kind := provider.Toward(n.Edge), ""
		if n.unnumbered() {
			peer, kind = "to-"+provider.Name, " interface v6only"
		}
		conf += fmt.Sprintf(frrSession, peer, kind, provider.ASN, provider.Name)
		if n.IPv6 {
			conf += fmt.Sprintf(frrSession6, provider.Toward6(n.Edge), provider.ASN, provider.Name)
		}
	}
	Write(n.T, n.Edge.Dir, "bgpd.conf", conf+map[Feed]string{BGP: frrBGP, BMP: frrBMP}[n.Feed])
	Write(n.T, n.Edge.Dir, "zebra.conf", "log stdout informational\n")
}

// StartFRR starts the edge's daemons "zebra" and "bgpd".
func (n *Network) StartFRR() {
	dir := n.Edge.Dir + "/"
	start := func(name string, options ...string) {
		_ = os.Remove(dir + name + ".vty") // an earlier run may have left it
		n.Edge.spawn(name, append([]string{frrDir + name, "-P", "0", "-f", dir + name + ".conf", "-i", dir + name + ".pid", "-z", dir + "zserv", "--vty_socket", dir}, options...)...)
		n.Edge.awaitFile(name + ".vty")
	}
	start("zebra")
	start("bgpd", "-M", "bmp")
}
