// Package setupserver is an AS's portal. It enrols verifiers and provers, issues
// grants to the first and feeds them to the second, over TLS 1.3 with client
// certificates, and has a few pages for their operators.
package setupserver

import (
	"context"
	"fmt"
	"path/filepath"
	"time"

	"github.com/routeproof/routeproof/internal/ops/config"
	"github.com/routeproof/routeproof/internal/trust/pki"
	"github.com/routeproof/routeproof/internal/trust/portal"
	"github.com/routeproof/routeproof/setup-server/internal/store"
)

const day = 24 * time.Hour

type file struct {
	config.Header
	ASN             config.ASN      `toml:"asn"`
	Address         portal.Address  `toml:"address"`
	Authority       config.Text     `toml:"authority"`
	Listen          config.Listen   `toml:"listen"`
	MetricsListen   config.Listen   `toml:"metrics_listen"`
	StateDir        config.Text     `toml:"state_dir"`
	Database        config.Text     `toml:"database"`
	Cert            config.Text     `toml:"cert"`
	Key             config.Text     `toml:"key"`
	ClientCA        config.Text     `toml:"client_ca"`
	Generation      config.Duration `toml:"generation"`
	ReplyDelay      config.Duration `toml:"reply_delay"`
	Sampling        float64         `toml:"sampling"`
	CertificateLife config.Duration `toml:"certificate_life"`
	KeepAudit       config.Duration `toml:"keep_audit"`
	Web             bool            `toml:"web"`
	Contact         config.Text     `toml:"contact"`
	Accounts        []accountFile   `toml:"account"`
}

type accountFile struct {
	Name           config.Word     `toml:"name"`
	Role           config.Word     `toml:"role"`
	ReturnPrefixes portal.Prefixes `toml:"return_prefixes"`
	Quota          *int64          `toml:"quota"`
	RateLimit      *int64          `toml:"rate_limit"`
}

// Config is a validated configuration.
type Config struct {
	listen, metricsListen, stateDir string
	database                        string // empty for SQLite
	address                         portal.Address
	authority                       *pki.Identity // nil if nobody can be invited
	cert, key, clientCA             string        // each may be empty
	terms                           portal.Terms
	generation                      time.Duration
	certificateLife, keepAudit      time.Duration
	web                             bool
	contact                         string
	// accounts are those whose certificates come from client_ca, by common name.
	accounts map[string]portal.Account
}

// LoadConfig reads and validates a file, and the certificates that it names.
func LoadConfig(path string) (*Config, error) {
	f := file{
		Listen: ":8443", MetricsListen: "127.0.0.1:8481", StateDir: "/var/lib/routeproof/setup-server", Sampling: 1, Web: true,
		Generation: config.Duration{Duration: day}, ReplyDelay: config.Duration{Duration: portal.DefaultReplyDelay},
		CertificateLife: config.Duration{Duration: 90 * day}, KeepAudit: config.Duration{Duration: 90 * day},
	}
	c, err := config.Load(path, config.SetupServer, &f)
	if err != nil {
		return nil, err
	}
	c.Require(f.ASN != 0, "asn is missing; give this network's AS number")
	config.Between(c, "generation", f.Generation.Duration, portal.MinGeneration, portal.MaxGeneration)
	config.Between(c, "reply_delay", f.ReplyDelay.Duration, portal.MinReplyDelay, portal.MaxReplyDelay)
	config.Between(c, "sampling", f.Sampling, portal.MinSampling, 1)
	config.Between(c, "certificate_life", f.CertificateLife.Duration, time.Hour, 730*day)
	config.Between(c, "keep_audit", f.KeepAudit.Duration, day, 3650*day)
	c.Require(len(f.Contact) <= 500, "contact has %d characters; the limit is 500", len(f.Contact))
	if f.Database != "" {
		err := store.CheckPostgres(string(f.Database))
		c.Require(err == nil, "database %w; leave it out for SQLite", err)
	}
	cfg := &Config{
		listen: string(f.Listen), metricsListen: string(f.MetricsListen), stateDir: c.Path("state_dir", f.StateDir), database: string(f.Database),
		address: f.Address, generation: f.Generation.Duration, certificateLife: f.CertificateLife.Duration, keepAudit: f.KeepAudit.Duration,
		terms: portal.Terms{ASN: uint32(f.ASN), Sampling: f.Sampling, ReplyDelayMS: f.ReplyDelay.Milliseconds()},
		web:   f.Web, contact: string(f.Contact), accounts: checkAccounts(c, f),
	}
	cfg.checkCertificates(c, f)
	return cfg, c.Err()
}

func (cfg *Config) checkCertificates(c *config.Checker, f file) {
	var err error
	if f.Authority != "" {
		c.Require(f.Address != "", "address is missing; give the name or address at which clients reach this portal")
		cfg.authority, err = pki.LoadBundle(c.Path("authority", f.Authority))
		c.Require(err == nil, "authority: %w", err)
		c.Require(err != nil || cfg.authority.Certificate().IsCA, "authority: %s is not an authority; give the file that routeproof init made", f.Authority)
	}
	if f.Authority == "" || f.Cert+f.Key != "" {
		cfg.cert, cfg.key = c.Path("cert", f.Cert), c.Path("key", f.Key)
	}
	if f.Authority == "" || f.ClientCA != "" || len(f.Accounts) > 0 {
		cfg.clientCA = c.Path("client_ca", f.ClientCA)
	}
	if c.Err() == nil {
		_, err = loadCertificates(cfg)
		c.Require(err == nil, "%w", err)
	}
}

func checkAccounts(c *config.Checker, f file) map[string]portal.Account {
	accounts := map[string]portal.Account{}
	provers := 0
	for i, f := range f.Accounts {
		a := portal.Account{Name: string(f.Name), Role: string(f.Role), State: portal.Configured, Limits: defaultLimits(string(f.Role))}
		_, repeated := accounts[a.Name]
		c.Require(a.Name != "", "account %d has no name; give the common name of its certificate", i+1)
		c.Require(!repeated, "account %q appears twice; remove one", a.Name)
		switch a.ReturnPrefixes = f.ReturnPrefixes; a.Role {
		case config.Verifier:
			c.Require(len(a.ReturnPrefixes) > 0, "account %q has no return_prefixes; list where its replies may go", a.Name)
		case config.Prover:
			c.Require(len(a.ReturnPrefixes) == 0 && f.Quota == nil, "account %q is a prover; remove return_prefixes and quota", a.Name)
			provers++
		default:
			c.Require(false, "account %q has role %q; give \"verifier\" or \"prover\"", a.Name, a.Role)
		}
		if f.Quota != nil {
			a.Quota = *f.Quota
			config.Between(c, fmt.Sprintf("the quota of account %q", a.Name), a.Quota, 1, maxQuota)
		}
		if f.RateLimit != nil {
			a.RateLimit = *f.RateLimit
			config.Between(c, fmt.Sprintf("the rate_limit of account %q", a.Name), a.RateLimit, minRateLimit, maxRateLimit)
		}
		accounts[a.Name] = a
	}
	c.Require(provers > 0 || f.Authority != "", "no account has role = \"prover\"; add an [[account]] for each border router")
	return accounts
}

func (cfg *Config) info(now time.Time) portal.Info {
	return portal.InfoAt(cfg.terms, cfg.generation, now)
}

func (cfg *Config) openStore(ctx context.Context) (*store.Store, error) {
	if cfg.database == "" {
		return store.Open(ctx, filepath.Join(cfg.stateDir, "portal.db"))
	}
	db, err := store.OpenPostgres(ctx, cfg.database)
	if err != nil || cfg.authority == nil {
		return db, err
	}
	if err := db.Claim(ctx, fmt.Sprint(cfg.terms.ASN, " ", cfg.authority.Pin())); err != nil {
		_ = db.Close()
		return nil, db.Explain(err)
	}
	return db, nil
}

// String sums the configuration up in a line.
func (cfg *Config) String() string {
	line := fmt.Sprintf("setup server of AS%d on %s", cfg.terms.ASN, cfg.listen)
	if cfg.authority != nil {
		line += "; enrols at " + cfg.address.URL()
	}
	if len(cfg.accounts) > 0 {
		line += fmt.Sprint("; accounts: ", len(cfg.accounts))
	}
	return line
}
