package multihomed

import (
	"context"
	"fmt"
	"net"
	"os"
	"path/filepath"
	"strings"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	. "github.com/routeproof/routeproof/e2e/internal/harness"
	"github.com/routeproof/routeproof/internal/ops/config"
	"github.com/routeproof/routeproof/internal/ops/status"
	. "github.com/routeproof/routeproof/internal/testbed/testenv"
)

// The portals' addresses, each in a prefix that its own network announces.
const upstreamPortal, transitPortal, sitePortal = "198.18.1.100", "198.19.0.5", "203.0.113.5"

// deploy follows docs/guides/setup.md and routes.md.
func (n *Network) deploy() {
	n.mountPins()
	site := map[*Node]string{n.Border1: ingress(n.Transit, n.Stray), n.Border2: ingress(n.Backup, n.Stray)}
	if n.BehindBorder {
		site = map[*Node]string{n.Server: fmt.Sprint("--ingress to-border1=", TransitAS)}
	}
	tokens := []string{
		n.offerProofs(n.Server, sitePortal, site),
		n.offerProofs(n.Transit, transitPortal, map[*Node]string{n.Transit: ingress(n.Upstream, n.Stray)}),
	}
	if n.UpstreamProves {
		tokens = append(tokens, n.offerProofs(n.Upstream, upstreamPortal, map[*Node]string{n.Upstream: ingress(n.Edge, n.Stray)}))
	}

	var routes string
	switch n.Feed {
	case BGP:
		n.Edge.Sh("ip route add local %s dev lo", spare)
		routes = fmt.Sprintf("--bgp %s --bgp-from %s --watch %s", Loopback, spare, n.Watched())
	case BMP:
		routes = "--bmp --watch " + n.Watched()
	case Static:
		routes = fmt.Sprintf("--route %s=%d,%d,%d", Prefix, UpstreamAS, TransitAS, n.Server.ASN)
	}
	n.awaitBGP()
	n.InitOutput = n.init(n.Edge, config.Verifier, fmt.Sprintf("--interface to-host --return-address %s %s", n.returnAddress(), routes))
	if n.IPv6 {
		AppendTo(n.T, n.Edge.Config(config.Verifier), fmt.Sprintf("\n[[carrier]]\nprefix = %q\ntype = \"flow-label\"\n", Prefix6))
	}
	for _, token := range tokens {
		n.Edge.Sh("routeproof enroll -c verifier.toml %s", token)
	}
	n.Edge.Start(config.Verifier)
}

func ingress(neighbours ...*Node) (flags string) {
	for _, node := range neighbours {
		flags += fmt.Sprintf(" --ingress to-%s=%d", node.Name, node.ASN)
	}
	return flags
}

func (n *Network) returnAddress() string {
	if n.ReturnOnUplink {
		return n.Edge.Toward(n.Upstream)
	}
	return Loopback
}

// offerProofs starts a network's portal, and its provers with their flags. It returns the verifier's invitation.
func (n *Network) offerProofs(portal *Node, address string, provers map[*Node]string) string {
	n.init(portal, config.SetupServer, "--address "+address)
	portal.Start(config.SetupServer)
	const invite = "routeproof setup-server invite -c setup-server.toml "
	for node, flags := range provers {
		n.init(node, config.Prover, flags)
		node.Sh("routeproof enroll -c prover.toml %s", portal.Sh(invite+"%s --role prover", node.Name))
		node.Start(config.Prover)
	}
	return portal.Sh(invite+"as64496 --role verifier --return-prefix %s/32", n.returnAddress())
}

func (n *Network) init(node *Node, role, flags string) (printed string) {
	line := fmt.Sprintf("routeproof init %s -c %s --state-dir %s --asn %d %s", role, node.Config(role), node.StateDir(role), node.ASN, flags)
	_, printed, code := node.Try(strings.Fields(line)...)
	if code != 0 {
		n.T.Fatalf("%s: exit status %d\n%s", line, code, printed)
	}
	if role != config.SetupServer {
		node.Set(role, fmt.Sprintf("pin_dir = %q", filepath.Join(n.dir, "bpf", node.Name)))
	}
	return printed
}

// Set adds a top-level key to a daemon's file.
func (n *Node) Set(role, line string) { Edit(n.T, n.Config(role), "\nasn = ", "\n"+line+"\nasn = ") }

// mountPins stands in for the bpffs that the package mounts.
func (n *Network) mountPins() {
	dir := filepath.Join(n.dir, "bpf")
	Check(n.T, os.Mkdir(dir, 0o700))
	Check(n.T, unix.Mount("bpf", dir, "bpf", 0, "mode=0700"))
	n.T.Cleanup(func() { Check(n.T, unix.Unmount(dir, unix.MNT_DETACH)) })
}

// awaitBGP waits until the edge and the portals have routes to each other.
func (n *Network) awaitBGP() {
	for from, addresses := range map[*Node][]string{n.Edge: {sitePortal, transitPortal}, n.Transit: {Loopback}, n.Border1: {Loopback}} {
		for _, to := range addresses {
			Eventually(n.T, fmt.Sprintf("a route from %s to %s", from.Name, to), func() bool {
				return from.Do(func() error { _, err := netlink.RouteGet(net.ParseIP(to)); return err }) == nil
			})
		}
	}
}

// Status fetches the document that "routeproof status --json" prints, without the cost of a process.
func (n *Network) Status() (status.Status, error) {
	return status.Fetch(n.T.Context(), status.DefaultAddress, func(ctx context.Context, network, address string) (conn net.Conn, err error) {
		err = n.Edge.Do(func() (err error) {
			conn, err = new(net.Dialer).DialContext(ctx, network, address)
			return err
		})
		return conn, err
	})
}
