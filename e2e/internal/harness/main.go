// Package harness drives the routeproof binary for the tests under e2e.
package harness

import (
	"flag"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"testing"
)

var executable string

// Binary returns the path of the routeproof under test. It is also first on PATH.
func Binary() string { return executable }

// Main is the TestMain of every package under e2e. It tests the binary that
// $ROUTEPROOF_BINARY names, or else builds one from the source tree.
func Main(m *testing.M) {
	if err := run(m); err != nil {
		fmt.Fprintln(os.Stderr, "prepare the binary under test:", err)
		os.Exit(1)
	}
}

func run(m *testing.M) error {
	dir, err := os.MkdirTemp("", "routeproof-e2e")
	if err != nil {
		return err
	}
	defer os.RemoveAll(dir)
	if err := install(dir); err != nil {
		return err
	}
	// Whatever the umask, tests run it as other users.
	if err := os.Chmod(executable, 0o755); err != nil {
		return err
	}
	// "go test" cannot see that a result depends on the binary's source. Without this log, it caches none.
	flag.Parse()
	_ = flag.Set("test.testlogfile", "") // package testing defines it
	m.Run()                              // the test binary exits with its result
	return nil
}

func install(dir string) error {
	executable = filepath.Join(dir, "routeproof")
	if err := os.Setenv("PATH", dir+string(os.PathListSeparator)+os.Getenv("PATH")); err != nil {
		return err
	}
	if built := os.Getenv("ROUTEPROOF_BINARY"); built != "" {
		// A copy stays as it is while make builds the next.
		program, err := os.ReadFile(built)
		if err != nil {
			return fmt.Errorf("%w; give ROUTEPROOF_BINARY an absolute path, or unset it", err)
		}
		return os.WriteFile(executable, program, 0o755)
	}
	build := exec.Command("go", "build", "-buildvcs=false", "-o", executable, "github.com/routeproof/routeproof/cmd/routeproof")
	build.Env, build.Stderr = append(os.Environ(), "CGO_ENABLED=0"), os.Stderr
	return build.Run()
}
