package harness

import (
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	. "github.com/routeproof/routeproof/internal/testbed/testenv"
)

func Eventually(t *testing.T, what string, done func() bool) {
	t.Helper()
	for deadline := time.Now().Add(time.Minute); !done(); time.Sleep(20 * time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatal("gave up waiting for ", what)
		}
	}
}

func ExitStatus(err error) int {
	if exit, ok := err.(interface{ ExitCode() int }); ok {
		return exit.ExitCode()
	} else if err != nil {
		return -1
	}
	return 0
}

// OpenDir is a folder that daemons can use after they have dropped root.
func OpenDir(t *testing.T) string {
	dir := Must(os.MkdirTemp("", "routeproof")) //nolint:usetesting // t.TempDir's parent is closed to other users
	t.Cleanup(func() { _ = os.RemoveAll(dir) })
	Check(t, os.Chmod(dir, 0o777))
	return dir
}

func Write(t *testing.T, dir, name, text string) string {
	Check(t, os.WriteFile(filepath.Join(dir, name), []byte(text), 0o644))
	return filepath.Join(dir, name)
}

func AppendTo(t *testing.T, path, text string) {
	Check(t, os.WriteFile(path, append(Must(os.ReadFile(path)), text...), 0))
}

// Edit replaces the first occurrence of a text in a file, which must have it.
func Edit(t *testing.T, path, from, to string) {
	t.Helper()
	text := string(Must(os.ReadFile(path)))
	if !strings.Contains(text, from) {
		t.Fatalf("%s lacks %q:\n%s", path, from, text)
	}
	Check(t, os.WriteFile(path, []byte(strings.Replace(text, from, to, 1)), 0))
}
