package cli

import (
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	. "github.com/routeproof/routeproof/e2e/internal/harness"
	. "github.com/routeproof/routeproof/internal/testbed/testenv"
)

// TestPackageContents checks what needs no systemd to run. "make guest-package" does the rest.
func TestPackageContents(t *testing.T) {
	t.Parallel()
	Tools(t, "systemd-analyze", "mandoc")
	output := func(name string, args ...string) string {
		t.Helper()
		out, err := exec.CommandContext(t.Context(), name, args...).CombinedOutput()
		if err != nil {
			t.Fatalf("%s %s: %v\n%s", name, args[0], err, out)
		}
		return string(out)
	}
	dir, self := t.TempDir(), Binary()
	output(filepath.Join(Root(t), "packaging", "stage"), self, dir)

	units, _ := filepath.Glob(filepath.Join(dir, "units", "*.service"))
	if len(units) < 6 {
		t.Errorf("the only units are %s", units)
	}
	for _, unit := range units {
		text := string(Must(os.ReadFile(unit)))
		start := regexp.MustCompile(`ExecStart=/usr/bin/routeproof (.+) -c (\S+)`).FindStringSubmatch(text)
		if help := output(self, append(strings.Fields(start[1]), "--help")...); !strings.Contains(help, `(default "`+start[2]+`")`) {
			t.Errorf("%s starts %q, which is not the daemon that reads %s", unit, start[1], start[2])
		}
		Must(os.Stat(filepath.Join(dir, "man", regexp.MustCompile(`man:(\S+)\(8\)`).FindStringSubmatch(text)[1]+".8.gz")))
		Check(t, os.WriteFile(unit, []byte(strings.ReplaceAll(text, "/usr/bin/routeproof", self)), 0o644))
	}
	// It only warns of a key that it does not know, and also of this machine's own units.
	if said := output("systemd-analyze", append([]string{"verify", "--man=no"}, units...)...); strings.Contains(said, "routeproof") {
		t.Error(said)
	}
	output("systemd-analyze", append([]string{"security", "--offline=true", "--threshold=30"}, units...)...)

	output("gunzip", "-r", filepath.Join(dir, "man"))
	pages, _ := filepath.Glob(filepath.Join(dir, "man", "*"))
	output("mandoc", append([]string{"-T", "lint", "-W", "warning"}, pages...)...)
	page := regexp.MustCompile(`.\x08`).ReplaceAllString(output("mandoc", "-T", "ascii", filepath.Join(dir, "man", "routeproof-status.8")), "")
	for _, want := range []string{"-w, --watch", "routeproof status --json | jq '.routes[].state'"} {
		if !strings.Contains(page, want) {
			t.Errorf("no %q in:\n%s", want, page)
		}
	}
}
