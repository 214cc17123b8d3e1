package onboard

import (
	"fmt"
	"net"
	"net/netip"
	"slices"
	"strings"

	"github.com/routeproof/routeproof/internal/ops/config"
	"github.com/routeproof/routeproof/internal/sys/network"
	"github.com/routeproof/routeproof/internal/trust/portal"
)

// A Verifier is what the flags of "init verifier" say.
type Verifier struct {
	Interfaces    []string
	ReturnAddress config.Addr
	// Routes are each PREFIX=AS,AS…
	Routes []string
	// BGP is the router's end of an iBGP session, and BGPFrom is ours.
	BGP, BGPFrom config.Addr
	// BMP is implied where there is no other source of routes.
	BMP   bool
	Watch []string
}

// InitVerifier writes a verifier's file.
func InitVerifier(s Site, v Verifier, check func(path string) (fmt.Stringer, error)) (a Advice, err error) {
	if v.BGP.IsValid() != v.BGPFrom.IsValid() || v.BGP.IsValid() && v.BGP == v.BGPFrom {
		return a, config.Errorf("--bgp and --bgp-from go together; give the router's address, and a spare one that is on none of its interfaces")
	}
	body := fmt.Sprintf(`
# The inside interfaces: where traffic arrives on its way out of this network.
interfaces = %s

# An address of this router that provers can reach on UDP port 47806.
return_address = "%s"
`, quoteAll(v.Interfaces), v.ReturnAddress)
	for _, text := range v.Watch {
		if err := new(config.Prefix).UnmarshalText([]byte(text)); err != nil {
			return a, config.Errorf("--watch: %w", err)
		}
	}
	if len(v.Watch) > 0 {
		body += "\n# The prefixes from BGP that are each judged by themselves.\nwatch = " + quoteAll(v.Watch) + "\n"
	}
	body += `
# probe_rate = 10                  # probes a second, for each prover of each route

# Alerts always go to the log. docs/reference/alerts.md lists the other outputs.

# The advertised paths. docs/guides/routes.md shows how to take them from this router's BGP daemon.`
	// A file that is written for another machine must not get this one's next hops.
	devices, _ := net.Interfaces() // then it is taken for another
	onRouter := slices.ContainsFunc(devices, func(d net.Interface) bool { return network.Matches(v.Interfaces, d.Name) })
	if err := network.CheckReturnAddress(v.ReturnAddress.Addr, v.Interfaces); err != nil {
		a.Warnings = append(a.Warnings, err.Error())
	}
	for _, text := range v.Routes {
		table, err := a.addRoute(text, onRouter)
		if err != nil {
			return a, err
		}
		body += table
	}
	if v.BGP.IsValid() {
		body += a.addBGP(s.ASN, v.BGP, v.BGPFrom)
	}
	if v.BMP || len(v.Routes) == 0 && !v.BGP.IsValid() {
		body += a.addBMP(s.ASN)
	}
	return a, s.create(config.Verifier, body, check)
}

func quoteAll(list []string) string {
	quoted := make([]string, len(list))
	for i, text := range list {
		quoted[i] = quote(strings.TrimSpace(text))
	}
	return "[" + strings.Join(quoted, ", ") + "]"
}

// addRoute, addBGP and addBMP each return a table for the file, and add the advice that goes with it.
func (a *Advice) addRoute(text string, onRouter bool) (string, error) {
	var prefix config.Prefix
	destination, path, _ := strings.Cut(text, "=")
	asns, err := portal.ParseASNs(path)
	if err == nil {
		err = prefix.UnmarshalText([]byte(destination))
	}
	if err != nil {
		return "", config.Errorf("--route: %w", err)
	}
	if len(asns) == 0 {
		return "", config.Errorf("--route is %q; give a prefix and its AS path from the next AS on, as in 198.51.100.0/24=64497,64498", text)
	}
	var hops []network.NextHop
	if onRouter {
		hops = network.NextHops(prefix.Prefix)
	}
	table := fmt.Sprintf("\n[[route]]\nprefix = \"%s\"\nas_path = %s\n", prefix, strings.ReplaceAll(fmt.Sprint(asns), " ", ", "))
	return table + a.tie(prefix.Prefix, asns[0], hops), nil
}

// tie returns the lines that hold a static route to its neighbour, if the kernel leaves no choice.
func (a *Advice) tie(prefix netip.Prefix, neighbor uint32, hops []network.NextHop) string {
	var choices []string
	for _, h := range hops {
		choices = append(choices, strings.Join(keysOf(h), " with "))
	}
	switch len(hops) {
	case 0:
		a.Warnings = append(a.Warnings, fmt.Sprintf("no next hop toward %s was found on this machine; add next_hop = \"ADDRESS\" to its [[route]], with the address of AS%d's router, or on a link without one interface = \"NAME\"", prefix, neighbor))
	case 1:
		a.Notes = append(a.Notes, fmt.Sprintf("the route to %s holds for %s, where the kernel sends it now; correct that if it is not AS%d", prefix, choices[0], neighbor))
		return strings.Join(keysOf(hops[0]), "\n") + "\n"
	default:
		a.Warnings = append(a.Warnings, fmt.Sprintf("the kernel has several next hops toward %s; add the one that is AS%d to its [[route]]: %s", prefix, neighbor, strings.Join(choices, ", or ")))
	}
	return ""
}

// keysOf names the interface only where the address alone would not do.
func keysOf(h network.NextHop) (keys []string) {
	if h.Address.IsValid() {
		keys = append(keys, "next_hop = "+quote(h.Address.String()))
	}
	if !h.Address.IsValid() || h.Address.IsLinkLocalUnicast() {
		keys = append(keys, "interface = "+quote(h.Interface))
	}
	return keys
}

func (a *Advice) addBGP(asn config.ASN, router, spare config.Addr) string {
	a.Next = append(a.Next, fmt.Sprintf("sudo ip route add local %s dev lo", spare))
	a.Notes = append(a.Notes, fmt.Sprintf("the session needs the local route for %s that the first command below adds; put it in your network configuration too, so that it survives a reboot", spare))
	a.FRR += fmt.Sprintf(`router bgp %[1]d
 neighbor %[2]s remote-as %[1]d
 neighbor %[2]s passive
 address-family ipv4 unicast
  neighbor %[2]s activate
  neighbor %[2]s addpath-tx-all-paths
 exit-address-family
 address-family ipv6 unicast
  neighbor %[2]s activate
  neighbor %[2]s addpath-tx-all-paths
 exit-address-family
exit
`, asn, spare)
	a.BIRD += fmt.Sprintf(`protocol bgp routeproof {
  local %[2]s as %[1]d;
  neighbor %[3]s as %[1]d;
  passive on;
  ipv4 { import none; export all; add paths tx; };
  ipv6 { import none; export all; add paths tx; };
}
`, asn, router, spare)
	return fmt.Sprintf("\n[[feed]]\ntype = \"bgp\"\npeer = \"%s\"\nlocal_address = \"%s\"\n", router, spare)
}

func (a *Advice) addBMP(asn config.ASN) string {
	a.Notes = append(a.Notes, "for BMP, add -M bmp to bgpd_options in /etc/frr/daemons, and restart FRR; with BIRD, use --bgp instead")
	a.FRR += fmt.Sprintf(`router bgp %d
 bmp targets routeproof
  bmp monitor ipv4 unicast post-policy
  bmp monitor ipv6 unicast post-policy
  bmp connect 127.0.0.1 port 11019 min-retry 100 max-retry 1000
 exit
exit
`, asn)
	return "\n[[feed]]\ntype = \"bmp\"\nallow = [\"127.0.0.1\"]\n"
}
