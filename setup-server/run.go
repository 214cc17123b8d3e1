package setupserver

import (
	"context"
	"crypto/tls"
	"fmt"
	"log/slog"
	"net"
	"path/filepath"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/routeproof/routeproof/internal/config"
	"github.com/routeproof/routeproof/internal/httpd"
	"github.com/routeproof/routeproof/internal/nag"
	"github.com/routeproof/routeproof/internal/statedir"
	"github.com/routeproof/routeproof/setup-server/internal/store"
)

// Run serves until ctx ends, and puts each configuration from reloads in force.
func Run(ctx context.Context, cfg *Config, reloads <-chan *Config, log *slog.Logger) error {
	listener, err := httpd.Listen(ctx, "listen", cfg.listen)
	if err != nil {
		return err
	}
	defer listener.Close()
	return serve(ctx, cfg, listener, reloads, log)
}

func serve(ctx context.Context, cfg *Config, listener net.Listener, reloads <-chan *Config, log *slog.Logger) error {
	lock, err := statedir.Lock(cfg.stateDir)
	if err != nil {
		return err
	}
	defer lock.Close()
	db, err := store.Open(ctx, filepath.Join(cfg.stateDir, "portal.db"))
	if err != nil {
		return err
	}
	defer db.Close()

	s := &server{log: log, store: db, fleet: newFleet(cfg.accounts, time.Now())}
	s.cfg.Store(cfg)
	group, ctx := errgroup.WithContext(ctx)
	if cfg.metricsListen != "" {
		metrics, err := httpd.Listen(ctx, "metrics_listen", cfg.metricsListen)
		if err != nil {
			return err
		}
		group.Go(func() error { return httpd.Serve(ctx, metrics, s.monitor(ctx), log) })
	}
	log.Info("ready", "asn", cfg.terms.ASN, "listen", listener.Addr().String())
	current := &tls.Config{GetConfigForClient: func(*tls.ClientHelloInfo) (*tls.Config, error) { return s.cfg.Load().tls, nil }}
	group.Go(func() error { return httpd.Serve(ctx, tls.NewListener(listener, current), s.routes(), log) })
	group.Go(func() error { s.maintain(ctx, reloads); return nil })
	return group.Wait()
}

func (s *server) maintain(ctx context.Context, reloads <-chan *Config) {
	problem := nag.Nag{Log: s.log, Resolved: "expired grants are erased again"}
	for {
		if err := s.store.EraseExpired(ctx, time.Now()); err == nil || ctx.Err() != nil {
			problem.Report(nil)
		} else {
			problem.Report(fmt.Errorf("erase expired grants: %w; check the disk under state_dir", err))
		}
		select {
		case <-ctx.Done():
			return
		case <-time.After(time.Minute):
		case next := <-reloads:
			config.LogReload(s.log, s.reload(next))
		}
	}
}

// reload takes new accounts, terms and certificates.
func (s *server) reload(next *Config) error {
	old := s.cfg.Load()
	err := config.NeedsRestart(map[string]bool{
		"asn": old.terms.ASN != next.terms.ASN, "listen": old.listen != next.listen,
		"metrics_listen": old.metricsListen != next.metricsListen, "state_dir": old.stateDir != next.stateDir,
	})
	if err == nil {
		s.cfg.Store(next)
		s.fleet.setAccounts(next.accounts, time.Now())
	}
	return err
}
