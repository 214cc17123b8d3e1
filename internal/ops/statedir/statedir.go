// Package statedir guards the folder where a daemon keeps what must survive a crash.
package statedir

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"

	"golang.org/x/sys/unix"
)

// ErrLocked means that another process holds a lock.
var ErrLocked = errors.New("in use by another process")

// Lock creates dir if need be, and holds it until the file is closed or the process ends.
func Lock(dir string) (*os.File, error) {
	var f *os.File
	err := Mkdir(dir)
	if err == nil {
		if f, err = Create(filepath.Join(dir, "lock")); errors.Is(err, fs.ErrExist) {
			f, err = os.OpenFile(filepath.Join(dir, "lock"), os.O_RDWR|unix.O_NOFOLLOW, 0)
		}
	}
	if errors.Is(err, unix.EROFS) {
		return nil, fmt.Errorf("state_dir %s is read-only; choose another, or under systemd add it to the unit's ReadWritePaths", dir)
	}
	if errors.Is(err, fs.ErrPermission) {
		return nil, fmt.Errorf("state_dir %s cannot be written by this user; run as root, or choose another", dir)
	}
	if err != nil {
		return nil, fmt.Errorf("state_dir: %w", err)
	}
	if unix.Flock(int(f.Fd()), unix.LOCK_EX|unix.LOCK_NB) != nil {
		_ = f.Close()
		return nil, fmt.Errorf("state_dir %s is %w; stop it, or choose another", dir, ErrLocked)
	}
	return f, nil
}

// WriteFile replaces a file durably: after a crash it is whole, old or new, and
// once WriteFile has returned it is new. Only its owner can read it.
func WriteFile(path string, data []byte) error {
	temporary := path + ".tmp"
	f, err := Create(temporary)
	if errors.Is(err, fs.ErrExist) && os.Remove(temporary) == nil { // left by a crash
		f, err = Create(temporary)
	}
	if err != nil {
		return err
	}
	if _, err = f.Write(data); err == nil {
		err = f.Sync()
	}
	if err = errors.Join(err, f.Close()); err == nil {
		err = os.Rename(temporary, path)
	}
	if err != nil {
		_ = os.Remove(temporary)
		return err
	}
	return Sync(filepath.Dir(path))
}

// Sync makes the names in a folder durable.
func Sync(path string) error {
	dir, err := os.Open(path)
	if err != nil {
		return err
	}
	return errors.Join(dir.Sync(), dir.Close())
}
