package statedir

import (
	"errors"
	"io/fs"
	"os"
	"path/filepath"

	"golang.org/x/sys/unix"
)

// Mkdir makes a private folder and its parents. What root makes goes to the owner
// of the folder above, so that a command run with sudo never locks the service out.
func Mkdir(dir string) error {
	dir = filepath.Clean(dir)
	err := os.Mkdir(dir, 0o700)
	if parent := filepath.Dir(dir); errors.Is(err, fs.ErrNotExist) && parent != dir {
		if err = Mkdir(parent); err == nil {
			err = os.Mkdir(dir, 0o700)
		}
	}
	if err != nil {
		if info, e := os.Stat(dir); e == nil && info.IsDir() {
			return nil
		}
		return err
	}
	f, err := os.OpenFile(dir, os.O_RDONLY|unix.O_DIRECTORY|unix.O_NOFOLLOW, 0)
	if err != nil {
		return err
	}
	return errors.Join(handOver(f), f.Close())
}

// Create makes a private file that must not exist yet, with the owner that Mkdir would give it.
func Create(path string) (*os.File, error) {
	f, err := os.OpenFile(path, os.O_CREATE|os.O_EXCL|os.O_RDWR, 0o600)
	if err != nil {
		return nil, err
	}
	if err := handOver(f); err != nil {
		return nil, errors.Join(err, f.Close(), os.Remove(path))
	}
	return f, nil
}

func handOver(f *os.File) error {
	var above unix.Stat_t
	if err := unix.Stat(filepath.Dir(f.Name()), &above); err != nil || os.Geteuid() != 0 || above.Uid == 0 {
		return err
	}
	return f.Chown(int(above.Uid), int(above.Gid))
}
