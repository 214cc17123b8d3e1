// Package setupserver is an AS's portal. It issues grants to verifiers and feeds
// them to the AS's own provers, over TLS 1.3 with client certificates.
package setupserver

import (
	"crypto/tls"
	"fmt"
	"net/netip"
	"slices"
	"time"

	"github.com/routeproof/routeproof/internal/config"
	"github.com/routeproof/routeproof/internal/pki"
	"github.com/routeproof/routeproof/internal/portal"
)

const defaultQuota = 20_000_000

type file struct {
	config.Header
	ASN           config.ASN      `toml:"asn"`
	Listen        config.Listen   `toml:"listen"`
	MetricsListen config.Listen   `toml:"metrics_listen"`
	StateDir      config.Text     `toml:"state_dir"`
	Cert          config.Text     `toml:"cert"`
	Key           config.Text     `toml:"key"`
	ClientCA      config.Text     `toml:"client_ca"`
	Generation    config.Duration `toml:"generation"`
	ReplyDelay    config.Duration `toml:"reply_delay"`
	Sampling      float64         `toml:"sampling"`
	Accounts      []accountFile   `toml:"account"`
}

type accountFile struct {
	Name           config.Word     `toml:"name"`
	Role           config.Word     `toml:"role"`
	ReturnPrefixes []config.Prefix `toml:"return_prefixes"`
	Quota          *int64          `toml:"quota"`
}

// An account is who a client certificate's common name stands for.
type account struct {
	name, role     string
	returnPrefixes []config.Prefix
	quota          int64
}

func (a account) mayReturnTo(p netip.Prefix) bool {
	return slices.ContainsFunc(a.returnPrefixes, func(own config.Prefix) bool {
		return own.Bits() <= p.Bits() && own.Contains(p.Addr())
	})
}

// Config is a validated configuration.
type Config struct {
	listen, metricsListen, stateDir string
	tls                             *tls.Config
	terms                           portal.Terms
	generation                      time.Duration
	accounts                        map[string]account
}

// LoadConfig reads and validates a file, and the certificates that it names.
func LoadConfig(path string) (*Config, error) {
	f := file{
		Listen: ":8443", MetricsListen: "127.0.0.1:8481", StateDir: "/var/lib/routeproof/setup-server", Sampling: 1,
		Generation: config.Duration{Duration: 24 * time.Hour}, ReplyDelay: config.Duration{Duration: 2500 * time.Millisecond},
	}
	c, err := config.Load(path, config.SetupServer, &f)
	if err != nil {
		return nil, err
	}
	c.Require(f.ASN != 0, "asn is missing; give this network's AS number")
	config.Between(c, "generation", f.Generation.Duration, time.Hour, 30*24*time.Hour)
	config.Between(c, "reply_delay", f.ReplyDelay.Duration, portal.MinReplyDelay, portal.MaxReplyDelay)
	config.Between(c, "sampling", f.Sampling, portal.MinSampling, 1)
	cfg := &Config{
		listen: string(f.Listen), metricsListen: string(f.MetricsListen), stateDir: c.Path("state_dir", f.StateDir), generation: f.Generation.Duration,
		terms:    portal.Terms{ASN: uint32(f.ASN), Sampling: f.Sampling, ReplyDelayMS: f.ReplyDelay.Milliseconds()},
		accounts: checkAccounts(c, f.Accounts),
	}

	pair, err := pki.LoadPair(c.Path("cert", f.Cert), c.Path("key", f.Key))
	c.Require(err == nil, "%w", err)
	clients, err := pki.LoadPool(c.Path("client_ca", f.ClientCA))
	c.Require(err == nil, "client_ca: %w", err)
	cfg.tls = &tls.Config{
		MinVersion: tls.VersionTLS13, Certificates: []tls.Certificate{pair},
		ClientAuth: tls.RequireAndVerifyClientCert, ClientCAs: clients,
	}
	return cfg, c.Err()
}

func checkAccounts(c *config.Checker, files []accountFile) map[string]account {
	accounts := map[string]account{}
	provers := 0
	for i, f := range files {
		a := account{name: string(f.Name), role: string(f.Role), returnPrefixes: f.ReturnPrefixes, quota: defaultQuota}
		_, repeated := accounts[a.name]
		c.Require(a.name != "", "account %d has no name; give the common name of its certificate", i+1)
		c.Require(!repeated, "account %q appears twice; remove one", a.name)
		switch a.role {
		case config.Verifier:
			c.Require(len(a.returnPrefixes) > 0, "account %q has no return_prefixes; list where its replies may go", a.name)
		case config.Prover:
			c.Require(len(a.returnPrefixes) == 0 && f.Quota == nil, "account %q is a prover; remove return_prefixes and quota", a.name)
			provers++
		default:
			c.Require(false, "account %q has role %q; give \"verifier\" or \"prover\"", a.name, a.role)
		}
		if f.Quota != nil {
			a.quota = *f.Quota
			config.Between(c, fmt.Sprintf("the quota of account %q", a.name), a.quota, 1, 1<<30)
		}
		accounts[a.name] = a
	}
	c.Require(provers > 0, "no account has role = \"prover\"; add an [[account]] for each border router")
	return accounts
}

// String sums the configuration up in a line.
func (c *Config) String() string {
	return fmt.Sprintf("setup server of AS%d on %s; accounts: %d", c.terms.ASN, c.listen, len(c.accounts))
}
