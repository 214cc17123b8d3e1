package sixpack

import (
	"context"
	"errors"
	"log/slog"
	"net/http"

	"golang.org/x/sync/errgroup"

	"github.com/routeproof/routeproof/internal/exchange/server"
	"github.com/routeproof/routeproof/internal/ops/config"
	"github.com/routeproof/routeproof/internal/ops/httpd"
	"github.com/routeproof/routeproof/internal/ops/monitor"
)

// RunServer serves until ctx ends, and puts each configuration from reloads in force.
func RunServer(ctx context.Context, cfg *ServerConfig, reloads <-chan *ServerConfig, log *slog.Logger) error {
	listener, err := httpd.Listen(ctx, "listen", cfg.listen)
	if err != nil {
		return err
	}
	defer listener.Close()
	s := server.New(cfg.settings, log)
	loads := newLoadWatcher(s, cfg, log)
	group, ctx := errgroup.WithContext(ctx)
	if err := serveMetrics(ctx, group, cfg.metricsListen, serverMonitor(s, loads), log); err != nil {
		return err
	}
	log.Info("ready", "server", cfg.number(), "listen", listener.Addr().String(), "pin", cfg.settings.Identity.Pin().String())
	group.Go(func() error { loads.run(ctx); return nil })
	group.Go(func() error { s.Serve(ctx, listener); return nil })
	config.FollowReloads(ctx, reloads, log, func(next *ServerConfig) error {
		err := config.NeedsRestart(map[string]bool{
			"number": cfg.number() != next.number(), "listen": cfg.listen != next.listen, "metrics_listen": cfg.metricsListen != next.metricsListen,
		})
		if err == nil {
			s.Reload(next.settings)
			loads.reload(next)
		}
		return err
	})
	return group.Wait()
}

func serveMetrics(ctx context.Context, group *errgroup.Group, address string, handler http.Handler, log *slog.Logger) error {
	if address == "" {
		return nil
	}
	l, err := httpd.Listen(ctx, "metrics_listen", address)
	if err == nil {
		log.Info("serving metrics", "metrics_listen", l.Addr().String())
		group.Go(func() error { return httpd.Serve(ctx, l, handler, log) })
	}
	return err
}

func serverMonitor(s *server.Server, loads *loadWatcher) http.Handler {
	return monitor.Handler("sixpack_server", func(m monitor.Scrape) {
		stats := s.Stats()
		m.Counter("pairings", "Times that the two servers have paired.", stats.Epochs)
		m.Gauge("members", "Members that both servers list.", float64(stats.Members))
		m.Gauge("members_disputed", "Members on which the two servers' files differ.", float64(stats.Disputed))
		m.Gauge("members_joined", "Members with a session.", float64(stats.Joined))
		for cause, n := range stats.Left {
			m.Counter("members_left", "Sessions that ended while the pair stood.", n, "cause", cause)
		}
		m.Counter("refused_connections", "Connections that failed the handshake.", stats.Refused)
		m.Gauge("routes", "Sealed routes held.", float64(stats.Routes))
		m.Counter("announcements", "Routes that went through EXPORT-ALL.", stats.Announcements)
		m.Counter("withdrawals", "Routes withdrawn one by one.", stats.Withdrawals)
		m.Counter("selections", "Queries that went through SELECT-BEST.", stats.Selections)
		m.Counter("triples", "Triples made since pairing.", stats.TriplesMade)
		m.Gauge("triples_ready", "Triples in reserve.", float64(stats.TriplesReady))
		const help = "Bytes to and from the other server since pairing."
		m.Counter("link_bytes", help, stats.SetupBytes, "phase", "setup")
		m.Counter("link_bytes", help, stats.OnlineBytes, "phase", "online")
		if loads.cfg.Load().load != nil {
			m.Flag("port_load_fresh", "Whether the last reading of port load worked.", loads.fresh.Load())
			m.Gauge("ports_unmeasured", "Members without a load, whose ports count as full.", float64(loads.unmeasured.Load()))
		}
	}, func() error {
		if !s.Stats().Paired {
			return errors.New("not paired with the other server")
		}
		return nil
	})
}
