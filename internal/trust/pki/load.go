package pki

import (
	"bytes"
	"crypto/tls"
	"crypto/x509"
	"time"

	"github.com/routeproof/routeproof/internal/ops/config"
)

// readPEM drops the indentation that pasting adds, which PEM does not allow.
func readPEM(path string) ([]byte, error) {
	text, err := config.ReadText(path)
	var out []byte
	for line := range bytes.Lines(text) {
		if line = bytes.TrimSpace(line); len(line) > 0 {
			out = append(append(out, line...), '\n')
		}
	}
	return out, err
}

// LoadPool reads the certificates of trusted authorities.
func LoadPool(path string) (*x509.CertPool, error) {
	text, err := readPEM(path)
	if err != nil {
		return nil, err
	}
	pool := x509.NewCertPool()
	if !pool.AppendCertsFromPEM(text) {
		return nil, config.Errorf("%s holds no certificate; give a PEM file with a BEGIN CERTIFICATE line", path)
	}
	return pool, nil
}

// LoadPair reads a certificate that has not expired, and its key.
func LoadPair(certPath, keyPath string) (pair tls.Certificate, err error) {
	cert, err := readPEM(certPath)
	if err != nil {
		return pair, err
	}
	key, err := readPEM(keyPath)
	if err != nil {
		return pair, err
	}
	if pair, err = tls.X509KeyPair(cert, key); err != nil {
		return pair, config.Errorf("%s and %s are not a PEM certificate and its key (%w)", certPath, keyPath, err)
	}
	if time.Now().After(pair.Leaf.NotAfter) {
		return pair, config.Errorf("%s expired on %s; get a new certificate", certPath, pair.Leaf.NotAfter.Format(time.DateOnly))
	}
	return pair, nil
}
