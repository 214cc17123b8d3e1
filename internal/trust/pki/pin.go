package pki

import (
	"crypto/sha256"
	"crypto/tls"
	"crypto/x509"
	"encoding/hex"
	"errors"
	"slices"
	"strings"
)

// A Pin is the SHA-256 of a public key, as its certificate encodes it.
type Pin [sha256.Size]byte

// PinOf returns the pin of a certificate's key.
func PinOf(c *x509.Certificate) Pin { return sha256.Sum256(c.RawSubjectPublicKeyInfo) }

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

// ErrWrongPin means that a peer is not the one that was pinned.
var ErrWrongPin = errors.New("it does not have the pinned identity")

// TLS returns a client's settings that accept a server only if it holds the pinned
// key, or a server's certificate signed by it. Names play no part, so the server
// may be reached at any address.
func (p Pin) TLS() *tls.Config {
	return &tls.Config{
		MinVersion:         tls.VersionTLS13,
		InsecureSkipVerify: true, // VerifyConnection takes its place
		VerifyConnection:   func(s tls.ConnectionState) error { return p.Verify(s.PeerCertificates) },
	}
}

// Verify checks the chain that a server sent.
func (p Pin) Verify(chain []*x509.Certificate) error {
	i := slices.IndexFunc(chain, func(c *x509.Certificate) bool { return PinOf(c) == p })
	err := ErrWrongPin
	if i >= 0 {
		roots := x509.NewCertPool()
		roots.AddCert(chain[i])
		_, err = chain[0].Verify(x509.VerifyOptions{Roots: roots, KeyUsages: []x509.ExtKeyUsage{x509.ExtKeyUsageServerAuth}})
	}
	if err != nil {
		return &tls.CertificateVerificationError{UnverifiedCertificates: chain, Err: err}
	}
	return nil
}
