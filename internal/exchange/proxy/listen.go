package proxy

import (
	"context"
	"errors"
	"fmt"
	"net"
	"syscall"

	"github.com/routeproof/routeproof/internal/bgp/session"
)

// Listen opens the BGP port, with TCP-MD5 (RFC 2385) for the routers that have a password.
func Listen(ctx context.Context, address string, routers []*Router) (net.Listener, error) {
	lc := net.ListenConfig{Control: func(network, _ string, raw syscall.RawConn) (err error) {
		failed := raw.Control(func(fd uintptr) {
			for _, r := range routers {
				if r.Password != "" {
					err = errors.Join(err, session.SignMD5(int(fd), network == "tcp6", r.Address, r.Password))
				}
			}
		})
		return errors.Join(err, failed)
	}}
	lc.SetMultipathTCP(false) // which has no MD5
	l, err := lc.Listen(ctx, "tcp", address)
	switch {
	case errors.Is(err, syscall.EADDRINUSE):
		return nil, fmt.Errorf("listen: %s is in use; if a BGP daemon runs here, choose another port and tell the router", address)
	case errors.Is(err, syscall.EACCES):
		return nil, fmt.Errorf("listen: %s needs root or CAP_NET_BIND_SERVICE; or choose a port above 1023", address)
	case err != nil:
		return nil, fmt.Errorf("listen: %w", err)
	}
	return l, nil
}
