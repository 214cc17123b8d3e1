package roster

import (
	"errors"
	"io/fs"
	"os"
	"path/filepath"

	"github.com/routeproof/routeproof/internal/ops/config"
	"github.com/routeproof/routeproof/internal/ops/statedir"
	"github.com/routeproof/routeproof/internal/promise/sign"
)

// Key reads the network's key. The default one is made on first use.
func (r Roster) Key() (*sign.Key, error) {
	if _, err := os.Stat(r.KeyPath); errors.Is(err, fs.ErrNotExist) && r.MakesKey {
		if err := r.makeKey(); err != nil {
			return nil, stateError(err)
		}
	} else if errors.Is(err, fs.ErrPermission) {
		return nil, stateError(err)
	}
	key, err := sign.LoadKey(r.KeyPath)
	if err == nil && key.ASN != r.ASN {
		return nil, config.Errorf("%s is %s, and asn is %d; correct one", r.KeyPath, key, r.ASN)
	}
	return key, err
}

// makeKey links a whole file into place, so that of two that race, both use one key.
func (r Roster) makeKey() error {
	if err := statedir.Mkdir(r.Dir); err != nil {
		return err
	}
	dir, err := os.MkdirTemp(r.Dir, "key")
	if err != nil {
		return err
	}
	defer os.RemoveAll(dir)
	key := sign.Generate(r.ASN)
	private, public, err := key.Save(dir)
	if err != nil {
		return err
	}
	text, err := os.ReadFile(private)
	owned := dir + ".new" // statedir gives it to the service's user
	if err == nil {
		err = statedir.WriteFile(owned, text)
	}
	if err != nil {
		return err
	}
	defer os.Remove(owned)
	if err := os.Link(owned, r.KeyPath); errors.Is(err, fs.ErrExist) {
		return nil
	} else if err != nil {
		return err
	}
	return statedir.WriteFile(r.path(filepath.Base(public)), []byte(key.PublicLine()))
}
