//go:build linux

package lab

import (
	"cmp"
	"encoding/json"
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
	// Bulk makes that traffic bursts of large packets, which form runs.
	Bulk bool
	// Provers are the nodes that run a prover and a setup server; by default all three.
	Provers []string
	// ProbeRate is for each prover; by default 30 a second, or 15 with Bulk, which has fewer heads.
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
	Carrier protocol.Carrier `json:",omitempty"`
	// EveryCarrier adds a route for each carrier but the IPv4 ID, and splits the traffic among the four.
	EveryCarrier bool
	// DualStack adds only the route with the flow label, and splits the traffic between the two.
	DualStack bool
	// Frugal starts every process with StartFrugally.
	Frugal bool
	// DefaultTimers leaves the daemons their own timers and probe rate, which are slower than the lab's.
	DefaultTimers bool
	// TransitVerifier makes e verify the route too, with the provers beyond it.
	TransitVerifier bool
}

// A Target is a static route of the lab, with the host in it that receives traffic.
type Target struct {
	Prefix  netip.Prefix
	Host    netip.Addr
	Carrier protocol.Carrier
}

// Targets lists the lab's routes.
func (s Settings) Targets() []Target {
	switch {
	case s.EveryCarrier:
		return []Target{
			{Prefix, Sink.Addr(), protocol.CarrierID},
			{Prefix6, Sink6.Addr(), protocol.CarrierFlowLabel},
			{netip.MustParsePrefix("198.19.0.16/28"), netip.MustParseAddr("198.19.0.20"), protocol.CarrierOption},
			{netip.MustParsePrefix("2001:db8:19::20/124"), netip.MustParseAddr("2001:db8:19::20"), protocol.CarrierOption},
		}
	case s.DualStack:
		return Settings{EveryCarrier: true}.Targets()[:2]
	case s.IPv6:
		return []Target{{Prefix6, Sink6.Addr(), s.Carrier}}
	}
	return []Target{{Prefix, Sink.Addr(), s.Carrier}}
}

const settingsFile = "settings.json"

// settings returns those of the last Launch, which may have been another command's.
func (l *Lab) settings() (s Settings, err error) {
	text, err := os.ReadFile(l.Path(settingsFile))
	if errors.Is(err, os.ErrNotExist) {
		return s, nil
	} else if err != nil {
		return s, err
	}
	err = json.Unmarshal(text, &s)
	return s, err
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
	text, err := json.Marshal(s)
	if err := errors.Join(err, os.WriteFile(l.Path(settingsFile), text, 0o600)); err != nil {
		return err
	}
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

const shortTimers = `probe_rate = %f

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
`

// verifier is the file of a node that takes traffic from inside, and sends it along path.
func (s Settings) verifier(node, inside string, path []string) string {
	var text strings.Builder
	fmt.Fprintf(&text, "interfaces = [%q]\nreturn_address = \"%s\"\n", Interface(inside), family{s.IPv6}.address(node, path[0]))
	if !s.DefaultTimers {
		fmt.Fprintf(&text, shortTimers, cmp.Or(s.ProbeRate, map[bool]float64{false: 30, true: 15}[s.Bulk]), node)
	}
	var asns []string
	for _, hop := range path {
		asns = append(asns, fmt.Sprint(ASN[hop]))
	}
	for _, t := range s.Targets() {
		if s.Dynamic {
			break
		}
		fmt.Fprintf(&text, "\n[[route]]\nprefix = \"%s\"\nas_path = [%s]\n", t.Prefix, strings.Join(asns, ", "))
		if t.Carrier != "" {
			fmt.Fprintf(&text, "carrier = %q\n", t.Carrier)
		}
		if t.Carrier == protocol.CarrierOption {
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

// proverFile begins the file of a prover that uses a node's portal.
func proverFile(node, ca string) string {
	return fmt.Sprintf("reply_source = %q\nreply_source6 = %q\n\n[portal]\n%s", ReplySource, ReplySource6, access(node, ca, "prover"))
}

func ingress(from string, neighbor uint32) string {
	return fmt.Sprintf("\n[[ingress]]\ninterface = %q\nneighbor = %d\n", Interface(from), neighbor)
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

	if ASN[node] == standsIn["x"] {
		if err := l.configureSecondRouter(s, node, ca); err != nil {
			return err
		}
	}
	prover := proverFile(node, "ca.crt")
	for _, from := range upstream[node] {
		prover += ingress(from, ASN[from])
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
	head := fmt.Sprintf("role = %q\nasn = %d\nstate_dir = \"%[1]s-state\"\n", role, cmp.Or(standsIn[node], ASN[node]))
	for _, key := range []string{role, node + "/" + role} {
		if extra := s.Extra[key]; extra != "" {
			head += extra + "\n"
		}
	}
	if role != config.SetupServer && !strings.Contains(head, "pin_dir") {
		head += fmt.Sprintf("pin_dir = %q\n", l.PinDir())
	}
	if role == config.SetupServer && !s.DefaultTimers && !strings.Contains(head, "reply_delay") {
		head += "reply_delay = \"1s\" # shorter than the default, as the lab's provers are equally near\n"
	}
	return os.WriteFile(l.Path(node, role+".toml"), []byte(head+body), 0o600)
}
