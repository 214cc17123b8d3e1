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
	dir, err := os.MkdirTemp("", "routeproof-e2e")
	if err == nil {
		defer os.RemoveAll(dir)
		err = install(dir)
	}
	if err != nil {
		_ = os.RemoveAll(dir)
		fmt.Fprintln(os.Stderr, "prepare the binary under test:", err)
		os.Exit(1)
	}
	// "go test" cannot see that a result depends on the binary's source. Without this log, it caches none.
	flag.Parse()
	_ = flag.Set("test.testlogfile", "") // package testing defines it
	m.Run()
}

func install(dir string) error {
	executable = filepath.Join(dir, "routeproof")
	if err := os.Setenv("PATH", dir+string(os.PathListSeparator)+os.Getenv("PATH")); err != nil {
		return err
	}
	if built := os.Getenv("ROUTEPROOF_BINARY"); built != "" {
		if _, err := os.Stat(built); err != nil || !filepath.IsAbs(built) {
			return fmt.Errorf("ROUTEPROOF_BINARY=%s is not the absolute path of a file; correct or unset it", built)
		}
		return os.Symlink(built, executable)
	}
	build := exec.Command("go", "build", "-buildvcs=false", "-o", executable, "github.com/routeproof/routeproof/cmd/routeproof")
	build.Env, build.Stderr = append(os.Environ(), "CGO_ENABLED=0"), os.Stderr
	return build.Run()
}
