package cli

import (
	"os"
	"strconv"
	"strings"
	"testing"

	"github.com/rogpeppe/go-internal/testscript"

	. "github.com/routeproof/routeproof/e2e/internal/harness"
	"github.com/routeproof/routeproof/internal/testbed/testenv/examples"
)

func TestScripts(t *testing.T) {
	testscript.Run(t, testscript.Params{
		Dir: "testdata/script",
		Setup: func(env *testscript.Env) error {
			examples.Install(t, env.WorkDir)
			return nil
		},
		Cmds: map[string]func(*testscript.TestScript, bool, []string){
			"routeproof": func(ts *testscript.TestScript, negated bool, args []string) {
				if err := ts.Exec(Binary(), args...); (err != nil) != negated {
					ts.Fatalf("exit status %d", ExitStatus(err))
				}
			},
			// exits STATUS COMMAND...
			"exits": func(ts *testscript.TestScript, _ bool, args []string) {
				if got := ExitStatus(ts.Exec(args[1], args[2:]...)); strconv.Itoa(got) != args[0] {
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
