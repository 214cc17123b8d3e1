package setupserver

import (
	"crypto/tls"
	"crypto/x509"
	"fmt"
	"slices"
	"time"

	"github.com/routeproof/routeproof/internal/trust/pki"
	"github.com/routeproof/routeproof/internal/trust/portal"
)

// ownCertificateLife is that of the certificate which the portal issues to itself, in memory.
const ownCertificateLife = 90 * day

// certificates are the portal's side of TLS, as it was loaded at one time.
type certificates struct {
	tls *tls.Config
	// public is the operator's certificate if there is one. pinned is the authority's if there is one.
	public, pinned *tls.Certificate
	stamp          pki.Stamp
	renewAt        time.Time
}

func (cfg *Config) stamp() pki.Stamp { return pki.StampOf(cfg.cert, cfg.key, cfg.clientCA) }

func loadCertificates(cfg *Config) (_ *certificates, err error) {
	c, clients := &certificates{stamp: cfg.stamp()}, x509.NewCertPool()
	if cfg.cert != "" {
		pair, err := pki.LoadPair(cfg.cert, cfg.key)
		if err != nil {
			return nil, err
		}
		c.public, c.pinned = &pair, &pair
	}
	if cfg.clientCA != "" {
		if clients, err = pki.LoadPool(cfg.clientCA); err != nil {
			return nil, fmt.Errorf("client_ca: %w", err)
		}
	}
	if cfg.authority != nil {
		host, _ := cfg.address.Split()
		own, err := cfg.authority.IssueHost(host, ownCertificateLife)
		if err != nil {
			return nil, fmt.Errorf("authority: %w", err)
		}
		if c.pinned, c.renewAt = own.TLS(), own.RenewAt(); c.public == nil {
			c.public = c.pinned
		}
		clients.AddCert(cfg.authority.Certificate())
	}
	c.tls = &tls.Config{
		MinVersion: tls.VersionTLS13, SessionTicketsDisabled: true, GetCertificate: c.choose,
		// Browsers and newcomers have no certificate. Each route says who may use it.
		ClientAuth: tls.VerifyClientCertIfGiven, ClientCAs: clients,
	}
	return c, nil
}

// choose lets the operator change certificate and issuer at will, unseen by enrolled clients.
func (c *certificates) choose(hello *tls.ClientHelloInfo) (*tls.Certificate, error) {
	if slices.Contains(hello.SupportedProtos, portal.PinnedProtocol) {
		return c.pinned, nil
	}
	return c.public, nil
}

// refreshCertificates takes up files that have changed, and renews the portal's own certificate.
func (s *server) refreshCertificates() error {
	cfg, old := s.cfg.Load(), s.certificates.Load()
	if cfg.stamp() == old.stamp && (cfg.authority == nil || time.Now().Before(old.renewAt)) {
		if left := time.Until(old.public.Leaf.NotAfter); left < min(7*day, old.public.Leaf.NotAfter.Sub(old.public.Leaf.NotBefore)/4) {
			return fmt.Errorf("%s expires on %s; put a new certificate in its place", cfg.cert, old.public.Leaf.NotAfter.Format(time.DateOnly))
		}
		return nil
	}
	next, err := loadCertificates(cfg)
	if err != nil {
		return fmt.Errorf("the old certificates stay in use: %w", err)
	}
	s.certificates.Store(next)
	s.log.Info("certificates reloaded", "expires", next.public.Leaf.NotAfter)
	return nil
}
