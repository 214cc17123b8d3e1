package setupserver

import (
	"context"
	"crypto/tls"
	"fmt"
	"log/slog"
	"net"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/routeproof/routeproof/internal/ops/config"
	"github.com/routeproof/routeproof/internal/ops/httpd"
	"github.com/routeproof/routeproof/internal/ops/logonce"
	"github.com/routeproof/routeproof/internal/ops/service"
	"github.com/routeproof/routeproof/internal/ops/statedir"
	"github.com/routeproof/routeproof/internal/sys/clock"
)

const (
	// lookEvery is how often the certificates' files and the provers' accounts are read again.
	lookEvery = time.Second
	turnEvery = time.Minute
)

// Run serves until ctx ends, and puts each configuration from reloads in force.
func Run(ctx context.Context, cfg *Config, reloads <-chan *Config, log *slog.Logger) error {
	listener, err := httpd.Listen(ctx, "listen", cfg.listen)
	if err != nil {
		return err
	}
	defer listener.Close()
	s := &server{log: log, now: time.Now, gate: httpd.NewGate(listener, gateLimits)}
	return s.serve(ctx, cfg, reloads)
}

func (s *server) serve(ctx context.Context, cfg *Config, reloads <-chan *Config) error {
	lock, err := statedir.Lock(cfg.stateDir)
	if err != nil {
		return err
	}
	defer lock.Close()
	if err := s.configure(cfg); err != nil {
		return err
	}
	if s.store, err = cfg.openStore(ctx); err != nil {
		return err
	}
	defer s.store.Close()
	if err := s.store.Verify(ctx); err != nil {
		return err
	}

	group, ctx := errgroup.WithContext(ctx)
	// Requests are served a little longer than the rest runs, for the last words.
	serving, stopServing := context.WithCancel(context.WithoutCancel(ctx))
	defer stopServing()
	s.fleet = newFleet(serving, s.store, cfg.stateDir)
	if err := s.fleet.restore(ctx, s.store, s.log); err != nil {
		return s.store.Explain(err)
	}
	if err := s.listRouters(ctx); err != nil {
		return s.store.Explain(err)
	}
	if cfg.metricsListen != "" {
		var metrics net.Listener
		if metrics, err = httpd.Listen(ctx, "metrics_listen", cfg.metricsListen); err != nil {
			return err
		}
		group.Go(func() error { return httpd.Serve(ctx, metrics, s.monitor(ctx), s.log) })
	}
	s.log.Info("ready", "asn", cfg.terms.ASN, "listen", s.gate.Addr().String())
	current := &tls.Config{GetConfigForClient: func(*tls.ClientHelloInfo) (*tls.Config, error) { return s.certificates.Load().tls, nil }}
	group.Go(func() error { return httpd.Serve(serving, tls.NewListener(s.gate, current), s.routes(), s.log) })
	group.Go(func() error { s.followFiles(ctx, reloads); return nil })
	group.Go(func() error { s.followHealth(ctx); s.sayLastWords(); stopServing(); return nil })
	group.Go(func() error { s.maintain(ctx); return nil })
	return group.Wait()
}

// followFiles never waits for the database, so it can answer to the watchdog.
func (s *server) followFiles(ctx context.Context, reloads <-chan *Config) {
	problem := logonce.Problem{Log: s.log, Resolved: "the certificates are in order again"}
	for pulse := service.Watch(ctx, "certificates"); ; pulse.Beat() {
		select {
		case <-ctx.Done():
			return
		case <-time.After(lookEvery):
			problem.Report(s.refreshCertificates())
		case next := <-reloads:
			config.LogReload(s.log, s.reload(next))
		}
	}
}

func (s *server) maintain(ctx context.Context) {
	problem := logonce.Problem{Log: s.log, Resolved: "the database works again"}
	for turned := (time.Time{}); ; {
		cfg, now := s.cfg.Load(), s.now()
		err := s.listRouters(ctx)
		if err == nil && now.Sub(turned).Abs() >= turnEvery {
			if err = s.store.Turn(ctx, cfg.info(now).Generation, cfg.keepAudit, now); err == nil {
				turned = now
			}
		}
		if err != nil {
			err = fmt.Errorf("expired secrets cannot be erased: %w", s.store.Explain(err))
		}
		if ctx.Err() == nil {
			problem.Report(err)
		}
		if !clock.Sleep(ctx, lookEvery) {
			return
		}
	}
}

// listRouters makes the roster follow the accounts, which commands and other replicas change too.
func (s *server) listRouters(ctx context.Context) error {
	stored, err := s.store.Accounts(ctx, config.Prover)
	if err != nil {
		return err
	}
	var names []string
	for _, a := range stored {
		if a.Enrolment != "" {
			names = append(names, a.Name)
		}
	}
	for name, a := range s.cfg.Load().accounts {
		if a.Role == config.Prover {
			names = append(names, name)
		}
	}
	return s.fleet.setRouters(ctx, names)
}

// reload takes new accounts, terms and certificates.
func (s *server) reload(next *Config) error {
	old := s.cfg.Load()
	err := config.NeedsRestart(map[string]bool{
		"asn": old.terms.ASN != next.terms.ASN, "listen": old.listen != next.listen, "database": old.database != next.database,
		"metrics_listen": old.metricsListen != next.metricsListen, "state_dir": old.stateDir != next.stateDir,
		"authority": old.authority != nil && (next.authority == nil || old.authority.Pin() != next.authority.Pin()),
	})
	if err != nil {
		return err
	}
	return s.configure(next)
}

func (s *server) configure(cfg *Config) error {
	certificates, err := loadCertificates(cfg)
	if err == nil {
		s.cfg.Store(cfg)
		s.certificates.Store(certificates)
	}
	return err
}
