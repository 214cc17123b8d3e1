package statedir

import (
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"testing"

	"golang.org/x/sys/unix"

	. "github.com/routeproof/routeproof/internal/testbed/testenv"
)

func TestRootLeavesEverythingToTheService(t *testing.T) {
	Kernel(t)
	const service = 4242
	top := t.TempDir()
	Check(t, os.Chown(top, service, service))
	dir := filepath.Join(top, "verifier", "grants")
	defer Must(Lock(dir)).Close()
	if _, err := Lock(dir); !errors.Is(err, ErrLocked) {
		t.Errorf("a second lock: %v", err)
	}
	Check(t, WriteFile(filepath.Join(dir, "grant"), []byte("x")))
	Check(t, filepath.WalkDir(top, func(path string, _ fs.DirEntry, _ error) error {
		var stat unix.Stat_t
		if err := unix.Stat(path, &stat); err != nil || stat.Uid != service || path != top && stat.Mode&0o077 != 0 {
			t.Errorf("%s: owner %d, mode %o, %v", path, stat.Uid, stat.Mode, err)
		}
		return nil
	}))
}

func TestWriteFileReplacesALeftoverWithoutFollowingIt(t *testing.T) {
	dir := t.TempDir()
	path, other := filepath.Join(dir, "state"), filepath.Join(dir, "other")
	Check(t, os.WriteFile(other, []byte("other"), 0o600))
	Check(t, os.Symlink(other, path+".tmp"))
	Check(t, WriteFile(path, []byte("new")))
	if got := string(Must(os.ReadFile(path))) + string(Must(os.ReadFile(other))); got != "newother" {
		t.Errorf("the two files hold %q", got)
	}
}
