package sixpack

import (
	"fmt"
	"net"
	"net/netip"
	"strconv"
	"strings"

	"github.com/routeproof/routeproof/internal/ops/config"
	"github.com/routeproof/routeproof/internal/trust/pki"
)

// defaultPort is the servers'.
const defaultPort = "8179"

// An endpoint is a server's host, and its port unless that is the default.
type endpoint struct{ hostPort string }

func (e *endpoint) UnmarshalText(text []byte) error {
	s := strings.ToLower(strings.TrimSpace(string(text)))
	host, port, err := net.SplitHostPort(s)
	if err != nil {
		host, port = strings.Trim(s, "[]"), defaultPort
	}
	_, notIP := netip.ParseAddr(host)
	if n, err := strconv.ParseUint(port, 10, 16); err != nil || n == 0 || host == "" || notIP != nil && strings.ContainsAny(host, ":/ @") {
		return fmt.Errorf("%q is not a host, or a host and port such as \"rs1.example.net:%s\"", text, defaultPort)
	}
	e.hostPort = net.JoinHostPort(host, port)
	return nil
}

// A remote is a route server.
type remote struct {
	Address endpoint `toml:"address"`
	Pin     pki.Pin  `toml:"pin"`
}

// pins refuses a key that two parties share.
type pins map[pki.Pin]string

func (p pins) add(c *config.Checker, whose string, pin pki.Pin) {
	c.Require(pin != pki.Pin{}, "%s: pin is missing; ask its operator for what \"routeproof sixpack keygen\" printed", whose)
	c.Require(p[pin] == "", "%s has the same key as %s; each needs its own", whose, p[pin])
	p[pin] = whose
}

// loadKey returns nil after any problem.
func loadKey(c *config.Checker, key string, path config.Text) *pki.Identity {
	resolved := c.Path(key, path)
	if c.Err() != nil {
		return nil
	}
	id, err := pki.LoadParty(resolved)
	c.Require(err == nil, "%s: %w", key, err)
	return id
}
