package ops

import (
	"crypto/tls"
	"encoding/json"
	"fmt"
	"net"
	"net/http"
	"net/http/httptest"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/asm"
	"github.com/vishvananda/netlink"
	"github.com/vishvananda/netns"

	. "github.com/routeproof/routeproof/e2e/internal/harness"
	"github.com/routeproof/routeproof/internal/ops/doctor"
	"github.com/routeproof/routeproof/internal/ops/httpd"
	"github.com/routeproof/routeproof/internal/ops/status"
	"github.com/routeproof/routeproof/internal/sys/namespace"
	"github.com/routeproof/routeproof/internal/testbed/lab"
	. "github.com/routeproof/routeproof/internal/testbed/testenv"
	"github.com/routeproof/routeproof/internal/trust/pki"
	"github.com/routeproof/routeproof/internal/trust/portal"
)

// A diagnosis is doctor's report, as lines of "CHECK SUBJECT LEVEL: TEXT => FIX".
type diagnosis struct {
	t     *testing.T
	lines []string
}

func diagnose(t *testing.T, run func() ([]byte, error)) diagnosis {
	t.Helper()
	out, err := run()
	var report doctor.Report
	if json.Unmarshal(out, &report) != nil || ExitStatus(err) != min(report.Faults, 1) {
		t.Fatalf("%v\n%s", err, out)
	}
	d := diagnosis{t: t}
	for _, f := range report.Findings {
		if (f.Fix == "") != (f.Level == doctor.OK) {
			t.Errorf("a fix, or none, is out of place: %+v", f)
		}
		d.lines = append(d.lines, fmt.Sprintf("%s %s: %s => %s", strings.TrimSpace(f.Check+" "+f.Subject), f.Level, f.Text, f.Fix))
	}
	return d
}

// has wants a line for each pattern, in which * stands for any text. A pattern after ! must have none.
func (d diagnosis) has(patterns ...string) {
	d.t.Helper()
	for _, pattern := range patterns {
		parts, absent := strings.CutPrefix(pattern, "!")
		if absent == slices.ContainsFunc(d.lines, func(line string) (found bool) {
			for part := range strings.SplitSeq(parts, "*") {
				if _, line, found = strings.Cut(line, part); !found {
					break
				}
			}
			return found
		}) {
			d.t.Errorf("%q does not hold of:\n%s", pattern, strings.Join(d.lines, "\n"))
		}
	}
}

// A patient is a router that runs no daemon, with a portal whose answers the test chooses.
type patient struct {
	t       *testing.T
	ns      netns.NsHandle
	dir     string
	access  string
	skew    atomic.Int64
	account atomic.Pointer[portal.Account]
}

func newPatient(t *testing.T) *patient {
	Kernel(t)
	Tools(t, "ip", "ethtool", "nft", "setpriv")
	t.Parallel()
	p := &patient{t: t, ns: Must(namespace.New()), dir: t.TempDir()}
	t.Cleanup(func() { _ = p.ns.Close() })
	p.sh(`ip link set lo up; ip link add in type veth peer name out; ip link set in up; ip link set out up
		ip address add 192.0.2.1/24 dev out; ip route add default via 192.0.2.254
		cd /proc/sys/net/ipv4; echo 1 >ip_forward; echo 0 | tee conf/*/rp_filter`)

	ca := Must(pki.NewAuthority("ca", 1000*time.Hour))
	Check(t, ca.Save(filepath.Join(p.dir, "ca")))
	Check(t, Must(ca.IssueClient("us", 999*time.Hour)).Save(filepath.Join(p.dir, "us")))
	Check(t, Must(ca.IssueClient("us", time.Hour)).Save(filepath.Join(p.dir, "old")))
	p.setAccount(`{"name": "us", "role": "verifier", "return_prefixes": ["192.0.2.0/24"]}`)
	server := &httptest.Server{TLS: &tls.Config{Certificates: []tls.Certificate{*Must(ca.IssueServer(net.IPv4(127, 0, 0, 1), time.Hour)).TLS()}}}
	server.Config = &http.Server{Handler: http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if r.URL.Path == portal.AccountPath {
			httpd.WriteJSON(w, http.StatusOK, p.account.Load())
			return
		}
		info := portal.InfoAt(portal.Terms{ASN: ASR, Sampling: 1, ReplyDelayMS: 1000}, time.Hour, time.Now().Add(time.Duration(p.skew.Load())))
		httpd.WriteJSON(w, http.StatusOK, portal.Status{Info: info, ProversOnline: 1})
	})}
	Check(t, namespace.Do(p.ns, func() (err error) { server.Listener, err = net.Listen("tcp", "127.0.0.1:8443"); return err }))
	server.StartTLS()
	t.Cleanup(server.Close)
	p.access = "url = 'https://127.0.0.1:8443'\nca = 'ca.crt'\ncert = 'us.crt'\nkey = 'us.key'\n"
	return p
}

func (p *patient) setAccount(document string) {
	account := new(portal.Account)
	Check(p.t, json.Unmarshal([]byte(document), account))
	p.account.Store(account)
}

func (p *patient) output(args ...string) (out []byte, err error) {
	Check(p.t, namespace.Do(p.ns, func() error { out, err = exec.CommandContext(p.t.Context(), args[0], args[1:]...).Output(); return nil }))
	return out, err
}

func (p *patient) sh(script string) {
	p.t.Helper()
	if out, err := p.output("sh", "-ec", "exec 2>&1; "+script); err != nil {
		p.t.Fatalf("%s: %v\n%s", script, err, out)
	}
}

// examine runs a command line, in which DOCTOR stands for doctor on some files.
func (p *patient) examine(line string, files ...string) diagnosis {
	p.t.Helper()
	command := "routeproof doctor --json"
	for i, text := range files {
		path := filepath.Join(p.dir, fmt.Sprint(i, ".toml"))
		Check(p.t, os.WriteFile(path, []byte(text), 0o644))
		command += " -c " + path
	}
	return diagnose(p.t, func() ([]byte, error) {
		return p.output(strings.Fields(strings.Replace(line, "DOCTOR", command, 1))...)
	})
}

// verifier returns a sound file, after pairs of replacements.
func (p *patient) verifier(changes ...string) string {
	return strings.NewReplacer(changes...).Replace("role = 'verifier'\nasn = 64496\npin_dir = 'none'\ninterfaces = ['in']\nreturn_address = '192.0.2.1'\n#top\n" +
		"[[prover]]\nasn = 64498\n" + p.access + "[[route]]\nprefix = '198.51.100.0/24'\nas_path = [64497, 64498]\n")
}

// unloaded is doctor without the time that loading the programs takes.
const unloaded = "setpriv --bounding-set -sys_admin,-perfmon DOCTOR"

func TestDoctorOnTheMachine(t *testing.T) {
	p := newPatient(t)
	p.examine("DOCTOR", p.verifier()).has("! fault:", "kernel*ok: it loads every program", "mode in ok: the driver veth has native XDP",
		"portal AS64498 ok", "clock AS64498 ok", "!certificate AS64498", "daemon unknown", "replies unknown", "rp_filter ok", "firewall ok", "offloads in ok")
	p.examine(unloaded, p.verifier("interfaces", "interface")).has("privileges fault: this process lacks CAP_PERFMON =>", "kernel*unknown", `config fault:*:4: unknown key*"interfaces"`)
	// Root of a user namespace has every capability, and still may load nothing.
	p.examine("setarch --uname-2.6 unshare --map-root-user DOCTOR", p.verifier()).has("kernel Linux 2.6*warning: it is older", "kernel*fault: load*not permitted")

	p.sh(fmt.Sprintf("chmod 755 %s %[1]s/..; chmod 644 %[1]s/*.crt", p.dir))
	p.examine(unloaded+" --user nobody", p.verifier()).has("privileges user nobody fault:*us.key cannot be read*chgrp")
	p.sh("chmod 644 " + p.dir + "/us.key")
	p.examine(unloaded+" --user nobody", p.verifier()).has("privileges user nobody ok")
}

func TestDoctorOnInterfaces(t *testing.T) {
	p := newPatient(t)
	p.sh(`ip link add bridge type bridge; ip tuntap add mode tun tun; ip link add taken type veth peer name dark
		ip link set taken up; ethtool -K taken gro on; ethtool -K in rxvlan on; echo 0 >/proc/sys/net/ipv4/conf/tun/forwarding`)
	foreign := Must(ebpf.NewProgram(&ebpf.ProgramSpec{Type: ebpf.XDP, License: "MIT", Instructions: asm.Instructions{asm.Mov.Imm(asm.R0, 2), asm.Return()}}))
	defer foreign.Close()
	Check(t, namespace.Do(p.ns, func() error { return netlink.LinkSetXdpFd(Must(netlink.LinkByName("taken")), foreign.FD()) }))

	many := "['eth9', 'ppp*', 'bri*', 'tun', 'taken']"
	p.examine(unloaded, p.verifier("['in']", many, "'none'", "'pins'")).has("interface eth9 fault:*does not exist", "interface ppp* warning: no interface matches",
		"interface bridge warning: it is down", "mode bridge warning:*no native XDP", "mode tun ok:*TC", "interface tun warning: forwarding is off",
		"interface taken warning: it has no carrier", "mode taken ok: another XDP program*TC", "offloads taken ok:*only routes with runs", "pins warning:*not on a bpffs")
	p.examine(unloaded, p.verifier("['in']", many, "#top", "attach = 'native'\nwait_for_interfaces = true")).has(
		"interface eth9 warning", "mode bridge fault", "mode tun fault", "mode taken fault: another XDP program")

	prover := "role = 'prover'\nasn = 64498\nreply_source = '198.18.255.1'\n[portal]\n" + p.access + "[[ingress]]\ninterface = 'in'\nneighbor = 64497\nvlan = 7\n"
	p.examine(unloaded, prover).has("offloads in fault:*ethtool -K in rxvlan off", `portal AS64498 fault:*has the role "verifier"`, "replies unknown:*BCP 38")
	p.sh("ethtool -K in rxvlan off")
	p.examine(unloaded, prover).has("offloads in ok", "border in ok: replies vouch for the neighbour")
	p.sh("echo 0 >/proc/sys/net/ipv4/ip_forward")
	p.examine(unloaded, prover, "behind_border = true\n"+prover).has("border in warning:*behind the border", "border in ok: behind_border is set")
}

func TestInitAndDoctorOnTwoUplinks(t *testing.T) {
	p := newPatient(t)
	p.sh(`ip link add backup type veth peer name far; ip link set backup up; ip link set far up; ip address add 203.0.113.1/32 dev lo; tc qdisc add dev out ingress
		ip route add 198.18.0.0/24 via inet6 fe80::1 dev backup; ip route add 198.18.1.0/24 nexthop via 192.0.2.2 nexthop via 192.0.2.3`)
	const moveIt = "on out, one of several uplinks (out, backup)*make 203.0.113.1 (on lo) the return address"
	p.examine(unloaded, p.verifier("#top", "attach = 'clsact'")).has("replies warning:*"+moveIt, "uplink out fault:*tc qdisc add dev out clsact", "uplink ok:*on backup =>")
	p.examine(unloaded, p.verifier("#top", "uplinks = ['back*', 'ppp0']")).has("uplink ok:*on backup =>", "uplink ppp0 warning")

	path := filepath.Join(p.dir, "new.toml")
	said := Must(p.output(strings.Fields("routeproof init verifier --asn 64496 --interface in --return-address 192.0.2.1 -c " + path +
		" --route 198.51.100.0/24=64497 --route 198.18.0.0/24=64510 --route 198.18.1.0/24=64497")...))
	diagnosis{t, strings.Split(string(said), "\n")}.has("WARNING:*"+moveIt, `Note:*198.51.100.0/24 holds for next_hop = "192.0.2.254"`,
		`WARNING:*several next hops toward 198.18.1.0/24*next_hop = "192.0.2.2", or next_hop = "192.0.2.3"`)
	diagnosis{t, strings.Split(string(Must(os.ReadFile(path))), "[[route]]")}.has(`198.51.100.0/24*next_hop = "192.0.2.254"`,
		`198.18.0.0/24*next_hop = "fe80::1"*interface = "backup"`, "!198.18.1.0/24*next_hop")
}

func TestDoctorOnPortalsAndTheWayBack(t *testing.T) {
	p := newPatient(t)
	p.skew.Store(int64(2 * time.Minute))
	p.examine(unloaded, p.verifier("us.", "old.", "[64497, 64498]\n", "[64497, 64498]\ncarrier = 'option'\n"), p.verifier(":8443", ":1"), p.verifier("asn = 64498", "asn = 64497")).has(
		"clock AS64498 warning:*behind", "certificate AS64498 warning", "carrier warning", "portal AS64498 fault:*unreachable", "portal AS64497 fault:*belongs to AS64498")
	p.skew.Store(int64(-6 * time.Minute))
	p.examine(unloaded, p.verifier("192.0.2.1", "10.0.0.1")).has("clock AS64498 fault:*ahead",
		"portal AS64498 fault:*may not have replies sent to 10.0.0.1", "replies fault: 10.0.0.1 is not an address", "replies warning: other networks cannot reach")

	var squatter net.PacketConn
	Check(t, namespace.Do(p.ns, func() (err error) { squatter, err = net.ListenPacket("udp", "192.0.2.1:47806"); return err }))
	defer squatter.Close()
	p.sh(`echo 1 >/proc/sys/net/ipv4/conf/all/rp_filter; nft 'add table inet fw; add chain inet fw in { type filter hook input priority 0; policy drop; }; add rule inet fw in iif lo accept'`)
	p.examine(unloaded, p.verifier()).has("replies fault:*address already in use", "rp_filter ok", "firewall warning:*nft insert rule inet fw in udp dport 47806 accept")
	p.sh(`nft insert rule inet fw in udp dport 47806 accept; ip link add second up type bridge; ip address add 203.0.113.1/24 dev second`)
	p.examine(unloaded, p.verifier()).has("firewall ok", "rp_filter out warning: it is strict", "rp_filter second warning")
	p.sh(`sysctl -w net/ipv4/conf/out/rp_filter=2`)
	p.examine(unloaded, p.verifier()).has("!rp_filter out", "rp_filter second warning")
	p.sh(`ip route del default`)
	p.examine(unloaded, p.verifier()).has("rp_filter out warning:*no default route")
}

func TestDoctorBesideRunningDaemons(t *testing.T) {
	Tools(t, "nft")
	l := StartLab(t, 1, lab.Settings{Traffic: true, Provers: []string{"r"}})
	examine := func(node, role string) diagnosis {
		return diagnose(t, l.CLI("lab", "exec", node, "--", "routeproof", "doctor", "--json", "-c", l.Path(node, role+".toml")).Output)
	}
	l.AwaitOK()
	examine("v", "verifier").has("! fault:", "daemon ok", "pins ok", "mode to-src ok: attached (native)", "portal AS64498 ok", "replies AS64498 ok")
	examine("r", "prover").has("! fault:", "daemon ok", "portal AS64498 ok", "replies ok")

	l.Run("lab exec r -- nft add table ip fw ; add chain ip fw out { type filter hook output priority 0 ; } ; add rule ip fw out udp dport 47806 drop")
	l.Await(time.Minute, "silence", func(r status.Route) bool { return r.State.Alerting() })
	examine("v", "verifier").has("replies AS64498 fault")
	examine("r", "prover").has("replies warning:*refused to send")

	Check(t, l.Stop("r", "prover"))
	examine("r", "prover").has("daemon unknown", "mode to-e warning:*its daemon does not run")
}
