// Package pki holds how all the daemons know each other: keys, certificates, the pins
// that name them, and the one-time tokens that introduce them.
package pki

import (
	"bytes"
	"crypto"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/pem"
	"errors"
	"net"
	"os"
	"slices"
	"time"
)

// backdate lets a new certificate work where the clock is behind.
const backdate = time.Hour

// An Identity is a certificate and its key.
type Identity struct {
	certificate *x509.Certificate
	key         crypto.Signer
	authority   *x509.Certificate // the certificate itself, if that is self-signed
}

// NewAuthority returns a self-signed certificate authority.
func NewAuthority(name string, lifetime time.Duration) (*Identity, error) {
	return issue(nil, lifetime, &x509.Certificate{
		Subject: pkix.Name{CommonName: name}, IsCA: true, BasicConstraintsValid: true, MaxPathLenZero: true, KeyUsage: x509.KeyUsageCertSign,
	})
}

// IssueServer returns a portal's certificate for one address.
func (id *Identity) IssueServer(address net.IP, lifetime time.Duration) (*Identity, error) {
	return id.IssueHost(address.String(), lifetime)
}

// IssueHost returns a portal's certificate for a DNS name or an address.
func (id *Identity) IssueHost(host string, lifetime time.Duration) (*Identity, error) {
	template := leaf(pkix.Name{CommonName: host[:min(len(host), 64)]}, x509.ExtKeyUsageServerAuth)
	if address := net.ParseIP(host); address != nil {
		template.IPAddresses = []net.IP{address}
	} else {
		template.DNSNames = []string{host}
	}
	return issue(id, lifetime, template)
}

// IssueClient returns the certificate of an account.
func (id *Identity) IssueClient(account string, lifetime time.Duration) (*Identity, error) {
	return issue(id, lifetime, leaf(pkix.Name{CommonName: account}, x509.ExtKeyUsageClientAuth))
}

func leaf(subject pkix.Name, use x509.ExtKeyUsage) *x509.Certificate {
	return &x509.Certificate{Subject: subject, KeyUsage: x509.KeyUsageDigitalSignature, ExtKeyUsage: []x509.ExtKeyUsage{use}}
}

func issue(ca *Identity, lifetime time.Duration, template *x509.Certificate) (*Identity, error) {
	key, err := NewKey()
	if err != nil {
		return nil, err
	}
	id := &Identity{certificate: template, key: key}
	if ca == nil {
		ca = id
	}
	id.certificate, err = ca.sign(template, key.Public(), lifetime)
	id.authority = ca.certificate
	return id, err
}

func (id *Identity) sign(template *x509.Certificate, key crypto.PublicKey, lifetime time.Duration) (*x509.Certificate, error) {
	template.NotBefore, template.NotAfter = time.Now().Add(-backdate), time.Now().Add(lifetime)
	der, err := x509.CreateCertificate(rand.Reader, template, id.certificate, key, id.key)
	if err != nil {
		return nil, err
	}
	return x509.ParseCertificate(der)
}

// Certificate returns the certificate, which the caller must not change.
func (id *Identity) Certificate() *x509.Certificate { return id.certificate }

// Pin is that of the identity's authority.
func (id *Identity) Pin() Pin { return PinOf(id.authority) }

// RenewAt is a third into the certificate's life, which leaves two thirds to outlast an outage.
func (id *Identity) RenewAt() time.Time {
	issued := id.certificate.NotBefore.Add(backdate)
	return issued.Add(id.certificate.NotAfter.Sub(issued) / 3)
}

// TLS returns the identity with its authority's certificate, in which a peer looks for its pin.
func (id *Identity) TLS() *tls.Certificate {
	chain := slices.CompactFunc([][]byte{id.certificate.Raw, id.authority.Raw}, bytes.Equal)
	return &tls.Certificate{Certificate: chain, PrivateKey: id.key, Leaf: id.certificate}
}

// EncodeCertificate returns a certificate in PEM.
func EncodeCertificate(c *x509.Certificate) []byte {
	return pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: c.Raw})
}

// Save writes base.crt and base.key, in PEM.
func (id *Identity) Save(base string) error {
	key, err := EncodeKey(id.key)
	if err != nil {
		return err
	}
	return errors.Join(os.WriteFile(base+".crt", EncodeCertificate(id.certificate), 0o644), os.WriteFile(base+".key", key, 0o600))
}
