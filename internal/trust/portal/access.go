package portal

import (
	"crypto/tls"
	"errors"
	"net"
	"net/netip"
	"net/url"
	"regexp"
	"strconv"
	"strings"

	"github.com/routeproof/routeproof/internal/ops/config"
	"github.com/routeproof/routeproof/internal/trust/pki"
)

// Access is the part of a configuration file that says how to reach a portal.
type Access struct {
	URL config.Text `toml:"url"`
	// Identity is the file that enrolment wrote. It takes the place of the next three.
	Identity config.Text `toml:"identity"`
	CA       config.Text `toml:"ca"`
	Cert     config.Text `toml:"cert"`
	Key      config.Text `toml:"key"`
	// Offline is for a verifier that imports its secrets.
	Offline bool `toml:"offline"`
}

// ErrNotEnrolled is NewClient's finding for an empty Access.
var ErrNotEnrolled = errors.New("url is missing, as this router has not enrolled; run routeproof enroll TOKEN")

// NewClient checks a, which stands under key in the file. It does not connect.
func NewClient(c *config.Checker, key string, a Access) *Client {
	if a.Offline {
		c.Require(a == Access{Offline: true}, "%s: offline = true needs no url and no certificate; remove one or the other", key)
		return &Client{credential: newCredential(new(tls.Certificate))}
	}
	c.Require(a != Access{}, "%s: %w", key, ErrNotEnrolled)
	c.Require(validURL(string(a.URL)), "%s: url is missing or malformed; give one such as \"https://portal.example.net:8443\"", key)
	if a.Identity != "" {
		c.Require(a.CA+a.Cert+a.Key == "", "%s: identity takes the place of ca, cert and key; remove those", key)
		cred, err := loadCredential(c.Path(key+": identity", a.Identity))
		c.Require(err == nil, "%s: %w; if it is lost, ask the portal's operator for a new invitation", key, err)
		return newClient(string(a.URL), pinned(cred.pin), cred)
	}

	pair, err := pki.LoadPair(c.Path(key+": cert", a.Cert), c.Path(key+": key", a.Key))
	c.Require(err == nil, "%s: %w", key, err)
	settings := &tls.Config{MinVersion: tls.VersionTLS13}
	if a.CA != "" {
		settings.RootCAs, err = pki.LoadPool(c.Path(key+": ca", a.CA))
		c.Require(err == nil, "%s: %w", key, err)
	}
	return newClient(string(a.URL), settings, newCredential(&pair))
}

func pinned(pin func() pki.Pin) *tls.Config {
	settings := pin().TLS()
	// A new enrolment may bring another authority to a running daemon.
	settings.VerifyConnection = func(s tls.ConnectionState) error { return pin().Verify(s.PeerCertificates) }
	settings.NextProtos = []string{"http/1.1", PinnedProtocol}
	return settings
}

func validURL(text string) bool {
	u, err := url.Parse(text)
	return err == nil && u.Scheme == "https" && u.Hostname() != "" && u.User == nil && u.RawQuery == "" && u.Fragment == ""
}

// An Address is where clients reach a portal, as "host:port".
type Address string

var hostName = regexp.MustCompile(`^([a-z0-9_]([a-z0-9_-]{0,62})\.)*[a-z]([a-z0-9-]{0,62})$`)

// UnmarshalText reads a name or an IP address, with or without a port, brackets and "https://".
func (a *Address) UnmarshalText(text []byte) error {
	s, isURL := strings.CutPrefix(strings.ToLower(strings.TrimSpace(string(text))), "https://")
	s = strings.TrimSuffix(s, "/")
	host, port, err := net.SplitHostPort(s)
	if err != nil {
		if host, port = strings.TrimSuffix(strings.TrimPrefix(s, "["), "]"), "8443"; isURL {
			port = "443"
		}
	}
	host = strings.TrimSuffix(host, ".")
	ip, ipErr := netip.ParseAddr(host)
	n, err := strconv.ParseUint(port, 10, 16)
	if err != nil || n == 0 || len(host) > 240 || ipErr != nil && !hostName.MatchString(host) || ip.Zone() != "" || ip.IsUnspecified() {
		return errors.New(strconv.Quote(string(text)) + ` is not a name or address that clients can reach, such as "portal.example.net", "203.0.113.5:8443" or "[2001:db8::5]:8443"`)
	}
	*a = Address(net.JoinHostPort(host, strconv.FormatUint(n, 10)))
	return nil
}

// Split returns the host, without brackets, and the port.
func (a Address) Split() (host, port string) {
	host, port, _ = net.SplitHostPort(string(a)) // UnmarshalText joined them
	return host, port
}

// URL is that of the portal.
func (a Address) URL() string { return "https://" + string(a) }
