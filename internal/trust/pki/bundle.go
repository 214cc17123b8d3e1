package pki

import (
	"crypto"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"slices"

	"github.com/routeproof/routeproof/internal/ops/config"
)

// Bundle returns the certificate, its authority's and the key as one PEM file,
// so that a renewal replaces them together or not at all.
func (id *Identity) Bundle() ([]byte, error) {
	key, err := EncodeKey(id.key)
	chain := EncodeCertificate(id.certificate)
	if !id.certificate.Equal(id.authority) {
		chain = append(chain, EncodeCertificate(id.authority)...)
	}
	return append(chain, key...), err
}

// LoadBundle reads what Bundle wrote. The certificate may have expired.
func LoadBundle(path string) (*Identity, error) {
	text, err := readPEM(path)
	if err != nil {
		return nil, err
	}
	id, err := parseBundle(text)
	if err != nil {
		return nil, config.Errorf("%s does not hold a certificate, its authority's and its key (%w)", path, err)
	}
	return id, nil
}

func parseBundle(text []byte) (*Identity, error) {
	pair, err := tls.X509KeyPair(text, text)
	if err != nil {
		return nil, err
	}
	authority, err := x509.ParseCertificate(pair.Certificate[len(pair.Certificate)-1])
	if err != nil {
		return nil, err
	}
	key, ok := pair.PrivateKey.(crypto.Signer)
	if !ok {
		return nil, errors.New("the key cannot sign")
	}
	return &Identity{pair.Leaf, key, authority}, pair.Leaf.CheckSignatureFrom(authority)
}

// Adopt joins a key and the PEM chain that was issued for it, which must end at pin.
func Adopt(key crypto.Signer, chain string, pin Pin) (*Identity, error) {
	text, err := EncodeKey(key)
	if err != nil {
		return nil, err
	}
	id, err := parseBundle(slices.Concat(text, []byte(chain)))
	if err == nil && id.Pin() != pin {
		err = ErrWrongPin
	}
	return id, err
}
