package docs

import (
	"fmt"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	. "github.com/routeproof/routeproof/e2e/internal/harness"
	. "github.com/routeproof/routeproof/internal/testbed/testenv"
)

// loadFRR configures a running bgpd, in a network namespace with no link. A dry run
// of vtysh would check only the syntax, and pass a neighbour that was never declared.
func loadFRR(t *testing.T, snippet string) error {
	const program = "/usr/lib/frr/bgpd"
	Kernel(t)
	Tools(t, program, "vtysh", "unshare")
	dir := OpenDir(t)
	bgpd := exec.CommandContext(t.Context(), "unshare", "--net", program, "--no_zebra", "--vty_port", "0", "-M", "bmp",
		"--config_file", Write(t, dir, "bgpd.conf", ""), "--pid_file", filepath.Join(dir, "bgpd.pid"), "--vty_socket", dir)
	bgpd.Cancel = func() error { return bgpd.Process.Signal(syscall.SIGTERM) } // so that it removes its files in /var/tmp
	var log []byte
	ended := make(chan struct{})
	go func() { log, _ = bgpd.CombinedOutput(); close(ended) }() // only a signal should end it
	t.Cleanup(func() { <-ended })

	Write(t, dir, "vtysh.conf", "")
	vtysh := func(flag, value string) ([]byte, error) {
		return exec.CommandContext(t.Context(), "vtysh", "--config_dir", dir, "--vty_socket", dir, "--daemon", "bgpd", flag, value).CombinedOutput()
	}
	Eventually(t, "bgpd", func() bool {
		select {
		case <-ended:
			t.Fatalf("bgpd did not start:\n%s", log)
		default:
		}
		_, err := vtysh("--command", "show version")
		return err == nil
	})
	// Some mistakes, such as a route map that does not exist, get only a warning.
	out, err := vtysh("--inputfile", Write(t, dir, "snippet", snippet))
	if len(out) > 0 {
		return fmt.Errorf("vtysh: %s", out)
	}
	return err
}

func loadBIRD(t *testing.T, snippet string) error {
	Tools(t, "bird")
	return loadWith("bird", "-p", "-c")(t, "router id 192.0.2.1;\nprotocol device {}\n"+snippet)
}

// loadNftables adds the snippet to Debian's default table, in a network namespace that ends with the command.
func loadNftables(t *testing.T, snippet string) error {
	Kernel(t)
	Tools(t, "nft", "unshare")
	const table = "table inet filter { chain input { type filter hook input priority filter; }; }\n"
	return loadWith("unshare", "--net", "nft", "--file")(t, table+snippet)
}

// loadPrometheus reads the files of the package from where the source has them.
func loadPrometheus(t *testing.T, snippet string) error {
	Tools(t, "promtool")
	return loadWith("promtool", "check", "config")(t, strings.ReplaceAll(snippet, "/usr/share/routeproof", filepath.Join(Root(t), "packaging")))
}
