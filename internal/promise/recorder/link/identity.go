// Package link connects recorders: mutual TLS under their signing keys, and frames over it.
package link

import (
	"bytes"
	"context"
	"crypto/ed25519"
	"crypto/tls"
	"crypto/x509"
	"encoding/base64"
	"errors"
	"fmt"
	"net"
	"time"

	"github.com/routeproof/routeproof/internal/promise/sign"
	"github.com/routeproof/routeproof/internal/trust/pki"
)

const (
	// protocol names the wire format's version in ALPN.
	protocol  = "routeproof-spider/1"
	tlsDomain = "tls key"
	handshake = 10 * time.Second
)

// An Identity is a TLS key that a network's signing key has vouched for. The
// statement is the certificate's common name, and nothing else in it counts.
type Identity struct {
	identity *pki.Identity
	Pin      pki.Pin
}

// NewIdentity derives the identity, which is the same each time.
func NewIdentity(key *sign.Key) (*Identity, error) {
	seed := key.Derive(tlsDomain, nil)
	private := ed25519.NewKeyFromSeed(seed[:])
	id, err := pki.SelfSigned(private, base64.StdEncoding.EncodeToString(key.Sign(tlsDomain, private[ed25519.SeedSize:])))
	if err != nil {
		return nil, err
	}
	return &Identity{id, id.Pin()}, nil
}

func (id *Identity) settings(accept func(*x509.Certificate) error) *tls.Config {
	settings := id.identity.Mutual(accept)
	settings.NextProtos = []string{protocol}
	return settings
}

// Signer returns the network whose key in a ring vouches for a certificate.
func Signer(keys sign.Opener, c *x509.Certificate) (uint32, error) {
	statement, _ := base64.StdEncoding.DecodeString(c.Subject.CommonName) // Open refuses what is left
	asn, vouched, err := keys.Open(tlsDomain, statement)
	if public, ok := c.PublicKey.(ed25519.PublicKey); err == nil && (!ok || !bytes.Equal(public, vouched)) {
		err = errors.New("its TLS key is not the one that was signed")
	}
	return asn, err
}

// Dial connects to a recorder. Nothing of ours is sent unless accept passes its certificate.
func (id *Identity) Dial(ctx context.Context, address string, traffic *Traffic, accept func(*x509.Certificate) error) (*Conn, error) {
	raw, err := (&net.Dialer{Timeout: handshake}).DialContext(ctx, "tcp", address)
	if err != nil {
		return nil, fmt.Errorf("%s is unreachable (%w)", address, bare(err))
	}
	c, err := open(ctx, tls.Client(count(raw, traffic), id.settings(accept)))
	if err != nil {
		return nil, fmt.Errorf("TLS with %s failed: %w", address, err)
	}
	return c, nil
}

// Accept does the server's handshake. The caller must check Certificate with Signer.
func (id *Identity) Accept(ctx context.Context, raw net.Conn, traffic *Traffic) (*Conn, error) {
	return open(ctx, tls.Server(count(raw, traffic), id.settings(func(*x509.Certificate) error { return nil })))
}

func open(ctx context.Context, conn *tls.Conn) (*Conn, error) {
	limited, cancel := context.WithTimeout(ctx, handshake)
	defer cancel()
	err := conn.HandshakeContext(limited)
	if err == nil && conn.ConnectionState().NegotiatedProtocol != protocol {
		err = errors.New("the other end is not a recorder")
	}
	if err != nil {
		_ = conn.NetConn().Close()
		return nil, bare(err)
	}
	c := &Conn{Certificate: conn.ConnectionState().PeerCertificates[0], conn: conn}
	c.release = context.AfterFunc(ctx, func() { _ = conn.NetConn().Close() })
	return c, nil
}

// bare leaves out port numbers, so that a lasting problem reads the same each time.
func bare(err error) error {
	if op, ok := errors.AsType[*net.OpError](err); ok {
		return op.Err
	}
	return err
}
