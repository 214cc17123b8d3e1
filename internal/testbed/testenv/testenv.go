// Package testenv says whether a test can run on this machine. What is missing
// skips the test with a reason, but fails it when CI=true. Under -short, a
// test that needs root or another program skips on every machine.
package testenv

import (
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"strings"
	"testing"
)

// Lacks ends a test that needs what this machine does not have.
func Lacks(t testing.TB, what string) {
	t.Helper()
	if os.Getenv("CI") == "true" {
		t.Fatalf("CI needs %s", what)
	}
	t.Skipf("needs %s", what)
}

func skipIfShort(t testing.TB, what string) {
	t.Helper()
	if testing.Short() {
		t.Skipf("needs %s; run make test", what)
	}
}

// Kernel requires the right to load programs and make namespaces.
func Kernel(t testing.TB) {
	t.Helper()
	skipIfShort(t, "root")
	if runtime.GOOS != "linux" || os.Geteuid() != 0 {
		Lacks(t, "root on Linux; run make test")
	}
}

// Tools requires programs on PATH.
func Tools(t testing.TB, names ...string) {
	t.Helper()
	skipIfShort(t, strings.Join(names, ", "))
	for _, name := range names {
		if _, err := exec.LookPath(name); err != nil {
			Lacks(t, name+" on PATH; run make test")
		}
	}
}

// Root returns the top of the source tree.
func Root(t testing.TB) string {
	t.Helper()
	dir, err := os.Getwd()
	for ; err == nil && dir != filepath.Dir(dir); dir = filepath.Dir(dir) {
		if _, err := os.Stat(filepath.Join(dir, "go.mod")); err == nil {
			return dir
		}
	}
	t.Fatalf("no go.mod above the working directory (%v)", err)
	return ""
}

// Data returns the public data files that match pattern. They lie in
// $ROUTEPROOF_DATA, by default ../shared/data beside the source tree.
func Data(t testing.TB, pattern string) []string {
	t.Helper()
	dir := os.Getenv("ROUTEPROOF_DATA")
	if dir == "" {
		dir = filepath.Join(Root(t), "..", "shared", "data")
	}
	files, _ := filepath.Glob(filepath.Join(dir, pattern))
	if len(files) == 0 {
		Lacks(t, "the public data files "+filepath.Join(dir, pattern))
	}
	return files
}

// Must returns v, and panics on an error in a test's set-up.
func Must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

// Check ends the test on an error.
func Check(t interface {
	Helper()
	Fatal(...any)
}, err error,
) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}
