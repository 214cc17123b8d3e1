package pki

import (
	"crypto"
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/x509"
	"encoding/pem"
	"errors"
	"io/fs"
	"os"

	"github.com/routeproof/routeproof/internal/ops/config"
)

// NewKey returns a P-256 key. Browsers do not take Ed25519 certificates.
func NewKey() (crypto.Signer, error) { return ecdsa.GenerateKey(elliptic.P256(), rand.Reader) }

// EncodeKey returns a key in PEM.
func EncodeKey(key crypto.Signer) ([]byte, error) {
	der, err := x509.MarshalPKCS8PrivateKey(key)
	return pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: der}), err
}

// LoadKey reads what EncodeKey wrote.
func LoadKey(path string) (crypto.Signer, error) {
	text, err := readPEM(path)
	if err != nil {
		return nil, err
	}
	if key, ok := findKey[crypto.Signer](text); ok {
		return key, nil
	}
	return nil, config.Errorf("%s holds no private key", path)
}

// findKey returns the first private key of a type in PEM.
func findKey[K crypto.Signer](text []byte) (key K, ok bool) {
	for block, rest := pem.Decode(text); block != nil && !ok; block, rest = pem.Decode(rest) {
		parsed, _ := x509.ParsePKCS8PrivateKey(block.Bytes) // nil for a block of another kind
		key, ok = parsed.(K)
	}
	return key, ok
}

// CreateKeyFile writes a private key durably. It never replaces a file, and leaves none if it fails.
func CreateKeyFile(path string, text []byte, mode fs.FileMode) error {
	f, err := os.OpenFile(path, os.O_WRONLY|os.O_CREATE|os.O_EXCL, mode)
	if err != nil {
		return err
	}
	_, err = f.Write(text)
	if err = errors.Join(err, f.Chmod(mode), f.Sync(), f.Close()); err != nil {
		_ = os.Remove(path)
	}
	return err
}
