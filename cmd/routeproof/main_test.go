package main

import (
	"net"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/rogpeppe/go-internal/testscript"
	"github.com/spf13/cobra"

	"github.com/routeproof/routeproof/internal/exchange/identity"
	. "github.com/routeproof/routeproof/internal/testbed/testenv"
	"github.com/routeproof/routeproof/internal/trust/pki"
)

// The test binary doubles as routeproof, on PATH.
func TestMain(m *testing.M) {
	if len(os.Args) > 1 && !strings.HasPrefix(os.Args[1], "-") {
		main() // started by a lab, which runs its own executable
	}
	testscript.Main(m, map[string]func(){"routeproof": main})
}

// installExamples puts the shipped configuration files in dir, with the certificates that they name.
func installExamples(t testing.TB, dir string) {
	Check(t, os.CopyFS(dir, os.DirFS(filepath.Join(Root(t), "packaging", "config"))))
	ca := Must(pki.NewAuthority("ca", time.Hour))
	for name, id := range map[string]*pki.Identity{
		"ca": ca, "portal": Must(ca.IssueServer(net.IPv4(127, 0, 0, 1), time.Hour)), "expired": Must(ca.IssueClient("old", -time.Minute)),
		"border1": Must(ca.IssueClient("border1", time.Hour)), "as64496": Must(ca.IssueClient("as64496", time.Hour)),
	} {
		Check(t, id.Save(filepath.Join(dir, name)))
	}
	for _, role := range []string{"sixpack-server", "sixpack-member"} {
		_, _, err := identity.Ensure(filepath.Join(dir, role+".key"))
		Check(t, err)
	}
}

func TestScripts(t *testing.T) {
	testscript.Run(t, testscript.Params{
		Dir: "testdata/script",
		Setup: func(env *testscript.Env) error {
			installExamples(t, env.WorkDir)
			return nil
		},
		Cmds: map[string]func(*testscript.TestScript, bool, []string){
			// exits STATUS COMMAND...
			"exits": func(ts *testscript.TestScript, _ bool, args []string) {
				if got := exitStatus(ts.Exec(args[1], args[2:]...)); strconv.Itoa(got) != args[0] {
					ts.Fatalf("exit status %d, want %s", got, args[0])
				}
			},
			// change FILE OLD NEW writes the result to changed.toml.
			"change": func(ts *testscript.TestScript, _ bool, args []string) {
				text := strings.Replace(ts.ReadFile(args[0]), args[1], strings.ReplaceAll(args[2], `\n`, "\n"), 1)
				ts.Check(os.WriteFile(ts.MkAbs("changed.toml"), []byte(text), 0o600))
			},
		},
	})
}

func exitStatus(err error) int {
	if exit, ok := err.(interface{ ExitCode() int }); ok {
		return exit.ExitCode()
	} else if err != nil {
		return -1
	}
	return 0
}

func TestEveryCommandHasAnExample(t *testing.T) {
	var walk func(*cobra.Command)
	walk = func(cmd *cobra.Command) {
		if !cmd.DisableFlagParsing && !cmd.Hidden && (cmd.Short == "" || !strings.Contains(cmd.Example, cmd.CommandPath())) {
			t.Errorf("%q has no summary, or no example of itself", cmd.CommandPath())
		}
		for _, sub := range cmd.Commands() {
			walk(sub)
		}
	}
	walk(newRoot())
}
