package pki

import (
	"crypto"
	"crypto/ecdsa"
	"crypto/ed25519"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/sha256"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/pem"
	"errors"
	"time"
)

// NewRequest returns a PKCS #10 request for key, in PEM.
func NewRequest(key crypto.Signer) (string, error) {
	der, err := x509.CreateCertificateRequest(rand.Reader, new(x509.CertificateRequest), key)
	return string(pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE REQUEST", Bytes: der})), err
}

// A Request is a public key whose holder has signed for it. Whatever else it asked for is ignored.
type Request struct {
	key crypto.PublicKey
	// Pin identifies the key.
	Pin Pin
}

// ParseRequest takes only kinds of key that are cheap to check, since strangers may send them.
func ParseRequest(text string) (Request, error) {
	block, _ := pem.Decode([]byte(text))
	if block == nil {
		return Request{}, errors.New("is not in PEM")
	}
	r, err := x509.ParseCertificateRequest(block.Bytes)
	if err != nil {
		return Request{}, errors.New("is not a PKCS #10 certificate request")
	}
	_, edwards := r.PublicKey.(ed25519.PublicKey)
	if key, ok := r.PublicKey.(*ecdsa.PublicKey); !edwards && (!ok || key.Curve != elliptic.P256()) {
		return Request{}, errors.New("is not for a P-256 or Ed25519 key")
	}
	if r.CheckSignature() != nil {
		return Request{}, errors.New("is not signed by its key")
	}
	return Request{r.PublicKey, sha256.Sum256(r.RawSubjectPublicKeyInfo)}, nil
}

// Certify returns a client's certificate and then the authority's, in PEM. The
// subject's common name is account, and its serial number is enrolment.
func (id *Identity) Certify(r Request, account, enrolment string, lifetime time.Duration) (string, error) {
	c, err := id.sign(leaf(pkix.Name{CommonName: account, SerialNumber: enrolment}, x509.ExtKeyUsageClientAuth), r.key, lifetime)
	if err != nil {
		return "", err
	}
	return string(EncodeCertificate(c)) + string(EncodeCertificate(id.certificate)), nil
}
