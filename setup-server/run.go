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

	"github.com/routeproof/routeproof/internal/httpd"
	"github.com/routeproof/routeproof/internal/nag"
	"github.com/routeproof/routeproof/internal/statedir"
	"github.com/routeproof/routeproof/setup-server/internal/store"
)

// Run serves until ctx ends.
func Run(ctx context.Context, cfg *Config, log *slog.Logger) error {
	listener, err := httpd.Listen(ctx, "listen", cfg.listen)
	if err != nil {
		return err
	}
	defer listener.Close()
	return serve(ctx, cfg, listener, log)
}

func serve(ctx context.Context, cfg *Config, listener net.Listener, log *slog.Logger) error {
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

	s := &server{cfg: cfg, log: log, store: db, fleet: newFleet(cfg.accounts, time.Now())}
	log.Info("ready", "asn", cfg.terms.ASN, "listen", listener.Addr().String())
	group, ctx := errgroup.WithContext(ctx)
	group.Go(func() error { return httpd.Serve(ctx, tls.NewListener(listener, cfg.tls), s.routes(), log) })
	group.Go(func() error {
		problem := nag.Nag{Log: log, Resolved: "expired grants are erased again"}
		for {
			if err := db.EraseExpired(ctx, time.Now()); err == nil || ctx.Err() != nil {
				problem.Report(nil)
			} else {
				problem.Report(fmt.Errorf("erase expired grants: %w; check the disk under state_dir", err))
			}
			select {
			case <-ctx.Done():
				return nil
			case <-time.After(time.Minute):
			}
		}
	})
	return group.Wait()
}
