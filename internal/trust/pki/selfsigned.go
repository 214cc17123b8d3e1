package pki

import (
	"crypto/ed25519"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"crypto/x509/pkix"
	"fmt"
	"math/big"
	"time"
)

// SelfSigned returns an identity that no authority vouches for, and that never
// expires. Its peers know it by its pin, or by a statement in its name.
func SelfSigned(key ed25519.PrivateKey, name string) (*Identity, error) {
	template := &x509.Certificate{
		SerialNumber: big.NewInt(1), Subject: pkix.Name{CommonName: name}, KeyUsage: x509.KeyUsageDigitalSignature,
		NotBefore: time.Unix(0, 0), NotAfter: time.Date(9999, 12, 31, 23, 59, 59, 0, time.UTC), // RFC 5280's "no expiry"
	}
	der, err := x509.CreateCertificate(rand.Reader, template, template, key.Public(), key)
	if err != nil {
		return nil, err
	}
	c, err := x509.ParseCertificate(der)
	return &Identity{c, key, c}, err
}

// Mutual returns settings, for either end, that require the other end to hold the
// key of a certificate that accept allows.
func (id *Identity) Mutual(accept func(*x509.Certificate) error) *tls.Config {
	return &tls.Config{
		MinVersion: tls.VersionTLS13, Certificates: []tls.Certificate{*id.TLS()}, ClientAuth: tls.RequireAnyClientCert,
		SessionTicketsDisabled: true, DynamicRecordSizingDisabled: true,
		InsecureSkipVerify: true, // VerifyConnection takes its place
		VerifyConnection:   func(s tls.ConnectionState) error { return accept(s.PeerCertificates[0]) },
	}
}

// Only accepts one key.
func Only(want Pin) func(*x509.Certificate) error {
	return func(c *x509.Certificate) error {
		if got := PinOf(c); got != want {
			return fmt.Errorf("its key has the pin %s, not the configured one; ask its operator for the right pin", got)
		}
		return nil
	}
}
