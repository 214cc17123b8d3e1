// Package release builds the released commits from git, for the tests under e2e/compat.
package release

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"sync"
	"testing"

	. "github.com/routeproof/routeproof/internal/testbed/testenv"
)

// released lists the commits whose names and formats must keep working. Add each new release.
var released = []Release{"823a1853accee559bf4e946b3dfe060178aba025"}

// A Release is the full name of a commit.
type Release string

func (r Release) String() string { return string(r[:7]) }

// Each runs a test against every release, in parallel with other tests.
func Each(t *testing.T, test func(*testing.T, Release)) {
	t.Parallel()
	for _, r := range released {
		t.Run(r.String(), func(t *testing.T) { test(t, r) })
	}
}

// making keeps parallel tests from making the same thing at once.
var making sync.Mutex

// Source returns the folder of the release's source. It lies in the user's cache,
// and stays there because Go's build cache goes by a package's folder.
func (r Release) Source(t *testing.T) string {
	t.Helper()
	Tools(t, "go", "git", "tar")
	dir := filepath.Join(Must(os.UserCacheDir()), "routeproof", string(r))
	return ensure(t, dir, func(draft string) {
		if out, err := exec.Command("git", "-C", Root(t), "cat-file", "-e", string(r)).CombinedOutput(); err != nil {
			Lacks(t, fmt.Sprintf("the commit %s, which a tarball or a shallow clone lacks; clone the repository, or run \"git fetch --unshallow\"\n%s", r, out))
		}
		run(t, Root(t), "git", "archive", "--output", draft+".tar", string(r))
		Check(t, os.Mkdir(draft, 0o755))
		run(t, draft, "tar", "-xf", draft+".tar")
	})
}

// Binary returns the release's routeproof, which is kept in bin. Only building it needs
// git and go, so "make test" has that done before it turns to sudo.
func (r Release) Binary(t *testing.T) string {
	t.Helper()
	path := filepath.Join(Root(t), "bin", "routeproof-"+r.String())
	if _, err := os.Stat(path); err == nil {
		Tools(t, path)
		return path
	}
	source := r.Source(t)
	return ensure(t, path, func(draft string) {
		run(t, source, "go", "build", "-buildvcs=false", "-o", draft, "./cmd/routeproof")
	})
}

// ensure has path made under another name, unless it exists, so that it is never half made.
func ensure(t *testing.T, path string, create func(draft string)) string {
	t.Helper()
	making.Lock()
	defer making.Unlock()
	if _, err := os.Stat(path); err == nil {
		return path
	}
	Check(t, os.MkdirAll(filepath.Dir(path), 0o755))
	scratch := Must(os.MkdirTemp(filepath.Dir(path), ".draft")) //nolint:usetesting // a rename stays on one file system
	defer os.RemoveAll(scratch)
	draft := filepath.Join(scratch, "draft")
	create(draft)
	if err := os.Rename(draft, path); !os.IsExist(err) { // another process may have been quicker
		Check(t, err)
	}
	return path
}

func run(t *testing.T, dir, program string, args ...string) {
	t.Helper()
	cmd := exec.CommandContext(t.Context(), program, args...)
	cmd.Dir, cmd.Env = dir, append(os.Environ(), "CGO_ENABLED=0")
	if out, err := cmd.CombinedOutput(); err != nil {
		t.Fatalf("%s %s: %v\n%s", program, args[0], err, out)
	}
}
