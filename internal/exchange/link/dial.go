package link

import (
	"context"
	"crypto/tls"
	"net"
)

// Dial returns a corked TLS connection, after its handshake.
func Dial(ctx context.Context, address string, config *tls.Config) (*tls.Conn, error) {
	raw, err := new(net.Dialer).DialContext(ctx, "tcp", address)
	if err != nil {
		return nil, err
	}
	conn := tls.Client(Cork(raw), config)
	if err := conn.HandshakeContext(ctx); err != nil {
		_ = raw.Close()
		return nil, err
	}
	return conn, nil
}
