package pki

import (
	"crypto/ed25519"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"

	"github.com/routeproof/routeproof/internal/ops/config"
)

// exchangeName is that of SIXPACK's parties. Each pins the others' keys. There is no
// authority, because whoever ran it could pose as both route servers.
const exchangeName = "routeproof sixpack"

// NewParty returns a fresh identity for SIXPACK, which is not saved.
func NewParty() (*Identity, error) {
	_, key, err := ed25519.GenerateKey(nil)
	if err != nil {
		return nil, err
	}
	return SelfSigned(key, exchangeName)
}

// LoadParty reads the key of a party to SIXPACK.
func LoadParty(path string) (*Identity, error) {
	text, err := readPEM(path)
	if _, missing := os.Stat(path); errors.Is(missing, fs.ErrNotExist) {
		return nil, config.Errorf("%s does not exist; make it with \"routeproof sixpack keygen %[1]s\"", path)
	} else if err != nil {
		return nil, err
	}
	if key, ok := findKey[ed25519.PrivateKey](text); ok {
		return SelfSigned(key, exchangeName)
	}
	return nil, config.Errorf("%s holds no Ed25519 key in PEM; give a file from \"routeproof sixpack keygen\"", path)
}

// EnsureParty is LoadParty that first makes the key if the file does not exist.
func EnsureParty(path string) (id *Identity, made bool, err error) {
	if _, err := os.Lstat(path); errors.Is(err, fs.ErrNotExist) {
		if err := createParty(path); err != nil {
			return nil, false, fmt.Errorf("%w; check that the folder exists and that this user may write there", err)
		}
		made = true
	}
	id, err = LoadParty(path)
	return id, made, err
}

func createParty(path string) error {
	id, err := NewParty()
	if err != nil {
		return err
	}
	text, err := EncodeKey(id.key)
	if err != nil {
		return err
	}
	// A closed folder that hands its group down, as /etc/routeproof does, is shared with the daemon.
	mode := fs.FileMode(0o600)
	if folder, err := os.Stat(filepath.Dir(path)); err == nil && folder.Mode()&(fs.ModeSetgid|0o007) == fs.ModeSetgid {
		mode = 0o640
	}
	return CreateKeyFile(path, text, mode)
}
