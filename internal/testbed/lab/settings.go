//go:build linux

package lab

import (
	"cmp"
	"errors"
	"fmt"
	"net/netip"
	"os"
	"slices"
	"strings"
	"time"

	"github.com/routeproof/routeproof/internal/ops/config"
	"github.com/routeproof/routeproof/internal/probe/protocol"
	"github.com/routeproof/routeproof/internal/trust/pki"
)

// ReplySource is the source address that the lab's provers share.
const ReplySource = "198.18.255.1"

// Settings vary the lab.
type Settings struct {
	// Traffic runs a load generator from src to dst.
	Traffic bool
	// Provers are the nodes that run a prover and a setup server; by default all three.
	Provers []string
	// ProbeRate is for each prover; by default 30 a second.
	ProbeRate float64
	// Extra holds top-level TOML lines for the files of a role, or of "node/role".
	Extra map[string]string
	// Dynamic leaves the static route out, for a lab whose Tables has a feed.
	Dynamic bool
	// Tables holds TOML tables for the end of the verifier's file.
	Tables string
	// IPv6 makes the route, the traffic and the replies IPv6.
	IPv6 bool
	// Carrier is the route's; by default that of its family. Options get the whole MTU, and clamping.
	Carrier protocol.Carrier
	// TransitVerifier makes e verify the route too, with the provers beyond it.
	TransitVerifier bool
}

func (s Settings) sink() netip.AddrPort {
	if s.IPv6 {
		return Sink6
	}
	return Sink
}

func (s Settings) provers() []string {
	if s.Provers == nil {
		return Provers
	}
	return s.Provers
}

// daemons lists them in starting order.
func (s Settings) daemons() (all []daemon) {
	for _, role := range []string{config.SetupServer, config.Prover} {
		for _, node := range s.provers() {
			all = append(all, daemon{node, role})
		}
	}
	if s.TransitVerifier {
		all = append(all, daemon{"e", config.Verifier})
	}
	return append(all, daemon{"v", config.Verifier})
}

// upstream lists whom each prover takes traffic from, the advertised neighbour first.
var upstream = map[string][]string{"e": {"v"}, "r": {"e", "x"}, "p": {"r"}}

const certificateLife = 365 * 24 * time.Hour

// configure writes the files that an operator would: a configuration for each
// daemon, and certificates from each AS's own authority.
func (l *Lab) configure(s Settings) error {
	for _, node := range s.provers() {
		if err := l.configureAS(s, node); err != nil {
			return err
		}
	}
	if s.TransitVerifier {
		if err := l.writeConfig(s, "e", config.Verifier, s.verifier("e", "v", Provers[1:])); err != nil {
			return err
		}
	}
	return l.writeConfig(s, "v", config.Verifier, s.verifier("v", "src", Provers)+s.Tables)
}

// verifier is the file of a node that takes traffic from inside, and sends it along path.
func (s Settings) verifier(node, inside string, path []string) string {
	var text strings.Builder
	f := family{s.IPv6}
	fmt.Fprintf(&text, `interfaces = [%q]
return_address = "%s"
probe_rate = %f

# Shorter than the defaults, as the lab's links have no delay.
[verdict]
reply_timeout = "1s"
hold = "3s"
idle_after = "5s"
convergence = "2s"

[alert]
router = %q
group_wait = "1s"
recover_after = "1s"
feed_hold = "10s"
`, Interface(inside), f.address(node, path[0]), cmp.Or(s.ProbeRate, 30), node)
	if !s.Dynamic {
		var asns []string
		for _, hop := range path {
			asns = append(asns, fmt.Sprint(ASN[hop]))
		}
		fmt.Fprintf(&text, "\n[[route]]\nprefix = \"%s\"\nas_path = [%s]\n", f.prefix(target), strings.Join(asns, ", "))
		if s.Carrier != "" {
			fmt.Fprintf(&text, "carrier = %q\n", s.Carrier)
		}
		if s.Carrier == protocol.CarrierOption {
			text.WriteString("path_mtu = 1500\nclamp_mss = true\n")
		}
	}
	for _, hop := range s.provers() {
		if slices.Contains(path, hop) {
			fmt.Fprintf(&text, "\n[[prover]]\nasn = %d\n%s", ASN[hop], access(hop, "../"+hop+"/ca.crt", "for-"+hop))
		}
	}
	return text.String()
}

func access(node, ca, identity string) string {
	return fmt.Sprintf("url = \"https://%s:8443\"\nca = %q\ncert = \"%s.crt\"\nkey = \"%[3]s.key\"\n", Address(node, upstream[node][0]), ca, identity)
}

func (l *Lab) configureAS(s Settings, node string) error {
	address := Address(node, upstream[node][0])
	ca, err := pki.NewAuthority(fmt.Sprintf("AS%d", ASN[node]), certificateLife)
	if err != nil {
		return err
	}
	server, err1 := ca.IssueServer(address.AsSlice(), certificateLife)
	router, err2 := ca.IssueClient("border", certificateLife)
	customer, err3 := ca.IssueClient("as64496", certificateLife)
	transit, err4 := ca.IssueClient("as64497", certificateLife)
	if err := errors.Join(err1, err2, err3, err4); err != nil {
		return err
	}

	prover := fmt.Sprintf("reply_source = %q\nreply_source6 = %q\n\n[portal]\n%s", ReplySource, ReplySource6, access(node, "ca.crt", "prover"))
	for _, from := range upstream[node] {
		prover += fmt.Sprintf("\n[[ingress]]\ninterface = %q\nneighbor = %d\n", Interface(from), ASN[from])
	}
	return errors.Join(
		ca.Save(l.Path(node, "ca")), server.Save(l.Path(node, "portal")), router.Save(l.Path(node, "prover")), customer.Save(l.Path("v", "for-"+node)),
		transit.Save(l.Path("e", "for-"+node)),
		l.writeConfig(s, node, config.Prover, prover),
		l.writeConfig(s, node, config.SetupServer, fmt.Sprintf(`listen = "%s:8443"
cert = "portal.crt"
key = "portal.key"
client_ca = "ca.crt"

[[account]]
name = "border"
role = "prover"

[[account]]
name = "as64496"
role = "verifier"
return_prefixes = ["%s", "%s"]
quota = 100_000_000

[[account]]
name = "as64497"
role = "verifier"
return_prefixes = ["%s", "%s"]
`, address, Address("v", "e"), Address6("v", "e"), Address("e", "r"), Address6("e", "r"))),
	)
}

func (l *Lab) writeConfig(s Settings, node, role, body string) error {
	head := fmt.Sprintf("role = %q\nasn = %d\nstate_dir = \"%[1]s-state\"\n", role, ASN[node])
	for _, key := range []string{role, node + "/" + role} {
		if extra := s.Extra[key]; extra != "" {
			head += extra + "\n"
		}
	}
	if role != config.SetupServer && !strings.Contains(head, "pin_dir") {
		head += fmt.Sprintf("pin_dir = %q\n", l.PinDir())
	}
	if role == config.SetupServer && !strings.Contains(head, "reply_delay") {
		head += "reply_delay = \"1s\" # shorter than the default, as the lab's provers are equally near\n"
	}
	return os.WriteFile(l.Path(node, role+".toml"), []byte(head+body), 0o600)
}
