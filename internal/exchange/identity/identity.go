// Package identity makes the keys and certificates of SIXPACK's parties. Each
// party pins the others' keys. There is no authority, because whoever ran it
// could pose as both route servers.
package identity

import (
	"bytes"
	"crypto/ed25519"
	"crypto/rand"
	"crypto/sha256"
	"crypto/tls"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/hex"
	"encoding/pem"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"time"

	"github.com/routeproof/routeproof/internal/ops/config"
)

// A Pin is the SHA-256 of a public key, as a certificate encodes it.
type Pin [sha256.Size]byte

func (p Pin) String() string { return hex.EncodeToString(p[:]) }

// UnmarshalText reads 64 hexadecimal digits, in any letter case, with or without colons.
func (p *Pin) UnmarshalText(text []byte) error {
	raw, err := hex.DecodeString(strings.Join(strings.Fields(strings.ReplaceAll(string(text), ":", "")), ""))
	if err != nil || len(raw) != len(p) {
		return errors.New(`want the 64 hexadecimal digits that "routeproof sixpack keygen" prints`)
	}
	*p = Pin(raw)
	return nil
}

// PinOf returns the pin of the other side of a finished handshake.
func PinOf(s tls.ConnectionState) Pin {
	if len(s.PeerCertificates) == 0 {
		return Pin{}
	}
	return sha256.Sum256(s.PeerCertificates[0].RawSubjectPublicKeyInfo)
}

// An Identity is a key, with a certificate that it signed itself.
type Identity struct {
	Pin         Pin
	certificate tls.Certificate
}

// New returns a fresh identity that is not saved.
func New() (*Identity, error) {
	_, key, err := ed25519.GenerateKey(nil)
	if err != nil {
		return nil, err
	}
	return certify(key)
}

func certify(key ed25519.PrivateKey) (*Identity, error) {
	template := &x509.Certificate{
		Subject: pkix.Name{CommonName: "routeproof sixpack"}, KeyUsage: x509.KeyUsageDigitalSignature,
		NotBefore: time.Unix(0, 0), NotAfter: time.Date(9999, 12, 31, 23, 59, 59, 0, time.UTC), // RFC 5280's "no expiry"
	}
	der, err := x509.CreateCertificate(rand.Reader, template, template, key.Public(), key)
	if err != nil {
		return nil, err
	}
	public, err := x509.MarshalPKIXPublicKey(key.Public())
	return &Identity{sha256.Sum256(public), tls.Certificate{Certificate: [][]byte{der}, PrivateKey: key}}, err
}

// Load reads an Ed25519 key in PEM.
func Load(path string) (*Identity, error) {
	text, err := config.ReadText(path)
	if _, missing := os.Stat(path); errors.Is(missing, fs.ErrNotExist) {
		return nil, config.Errorf("%s does not exist; make it with \"routeproof sixpack keygen %[1]s\"", path)
	} else if err != nil {
		return nil, err
	}
	var clean []byte
	for line := range bytes.Lines(text) {
		if line = bytes.TrimSpace(line); len(line) > 0 {
			clean = append(append(clean, line...), '\n')
		}
	}
	for block, rest := pem.Decode(clean); block != nil; block, rest = pem.Decode(rest) {
		parsed, _ := x509.ParsePKCS8PrivateKey(block.Bytes) // nil for a block of another kind
		if key, ok := parsed.(ed25519.PrivateKey); ok {
			return certify(key)
		}
	}
	return nil, config.Errorf("%s holds no Ed25519 key in PEM; give a file from \"routeproof sixpack keygen\"", path)
}

// Ensure loads a key, and first makes it if the file does not exist.
func Ensure(path string) (id *Identity, made bool, err error) {
	if _, err := os.Lstat(path); errors.Is(err, fs.ErrNotExist) {
		if err := create(path); err != nil {
			return nil, false, fmt.Errorf("%w; check that the folder exists and that this user may write there", err)
		}
		made = true
	}
	id, err = Load(path)
	return id, made, err
}

func create(path string) error {
	_, key, err := ed25519.GenerateKey(nil)
	if err != nil {
		return err
	}
	der, err := x509.MarshalPKCS8PrivateKey(key)
	if err != nil {
		return err
	}
	// A closed folder that hands its group down, as /etc/routeproof does, is shared with the daemon.
	mode := fs.FileMode(0o600)
	if folder, err := os.Stat(filepath.Dir(path)); err == nil && folder.Mode()&(fs.ModeSetgid|0o007) == fs.ModeSetgid {
		mode = 0o640
	}
	f, err := os.OpenFile(path, os.O_WRONLY|os.O_CREATE|os.O_EXCL, mode)
	if err != nil {
		return err
	}
	if err = errors.Join(f.Chmod(mode), pem.Encode(f, &pem.Block{Type: "PRIVATE KEY", Bytes: der}), f.Sync(), f.Close()); err != nil {
		_ = os.Remove(path)
	}
	return err
}

// TLS returns settings, for either end, that require the other end to hold a key that accept allows.
func (id *Identity) TLS(accept func(Pin) error) *tls.Config {
	return &tls.Config{
		MinVersion: tls.VersionTLS13, Certificates: []tls.Certificate{id.certificate}, ClientAuth: tls.RequireAnyClientCert,
		SessionTicketsDisabled: true, DynamicRecordSizingDisabled: true,
		InsecureSkipVerify: true, // VerifyConnection takes its place
		VerifyConnection:   func(s tls.ConnectionState) error { return accept(PinOf(s)) },
	}
}

// Only accepts one key.
func Only(want Pin) func(Pin) error {
	return func(got Pin) error {
		if got != want {
			return fmt.Errorf("its key has the pin %s, not the configured one; ask its operator for the right pin", got)
		}
		return nil
	}
}
