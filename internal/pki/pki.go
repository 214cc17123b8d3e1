// Package pki makes and loads the certificates between a portal and its clients.
package pki

import (
	"crypto/ed25519"
	"crypto/rand"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/pem"
	"errors"
	"net"
	"os"
	"time"
)

// An Identity is a certificate and its key.
type Identity struct {
	certificate *x509.Certificate
	key         ed25519.PrivateKey
}

// NewAuthority returns a self-signed certificate authority.
func NewAuthority(name string, lifetime time.Duration) (*Identity, error) {
	return sign(nil, name, lifetime, &x509.Certificate{IsCA: true, BasicConstraintsValid: true, KeyUsage: x509.KeyUsageCertSign})
}

// IssueServer returns a portal's certificate for one address.
func (ca *Identity) IssueServer(address net.IP, lifetime time.Duration) (*Identity, error) {
	return sign(ca, address.String(), lifetime, &x509.Certificate{
		IPAddresses: []net.IP{address}, KeyUsage: x509.KeyUsageDigitalSignature, ExtKeyUsage: []x509.ExtKeyUsage{x509.ExtKeyUsageServerAuth},
	})
}

// IssueClient returns the certificate of an account.
func (ca *Identity) IssueClient(account string, lifetime time.Duration) (*Identity, error) {
	return sign(ca, account, lifetime, &x509.Certificate{
		KeyUsage: x509.KeyUsageDigitalSignature, ExtKeyUsage: []x509.ExtKeyUsage{x509.ExtKeyUsageClientAuth},
	})
}

func sign(ca *Identity, name string, lifetime time.Duration, template *x509.Certificate) (*Identity, error) {
	public, key, err := ed25519.GenerateKey(nil)
	if err != nil {
		return nil, err
	}
	template.Subject = pkix.Name{CommonName: name}
	template.NotBefore, template.NotAfter = time.Now().Add(-time.Hour), time.Now().Add(lifetime)
	if ca == nil {
		ca = &Identity{template, key}
	}
	der, err := x509.CreateCertificate(rand.Reader, template, ca.certificate, public, ca.key)
	if err != nil {
		return nil, err
	}
	certificate, err := x509.ParseCertificate(der)
	return &Identity{certificate, key}, err
}

// Save writes base.crt and base.key, in PEM.
func (id *Identity) Save(base string) error {
	key, err := x509.MarshalPKCS8PrivateKey(id.key)
	if err != nil {
		return err
	}
	return errors.Join(
		os.WriteFile(base+".crt", pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: id.certificate.Raw}), 0o644),
		os.WriteFile(base+".key", pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: key}), 0o600),
	)
}
