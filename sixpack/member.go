package sixpack

import (
	"context"
	"fmt"
	"log/slog"
	"net/http"
	"slices"

	"golang.org/x/sync/errgroup"

	"github.com/routeproof/routeproof/internal/exchange/client"
	"github.com/routeproof/routeproof/internal/exchange/proxy"
	"github.com/routeproof/routeproof/internal/ops/config"
	"github.com/routeproof/routeproof/internal/ops/monitor"
)

// RunMember is a member's proxy. It serves until ctx ends, and puts each configuration from reloads in force.
func RunMember(ctx context.Context, cfg *MemberConfig, reloads <-chan *MemberConfig, log *slog.Logger) error {
	var routers []*proxy.Router
	for _, r := range cfg.routers {
		log := log.With("router", r.address.String())
		routers = append(routers, &proxy.Router{Address: r.address, Password: r.password, BGP: cfg.bgp, Client: client.New(r.client, log), Log: log})
	}
	listener, err := proxy.Listen(ctx, cfg.listen, routers)
	if err != nil {
		return err
	}
	defer listener.Close()
	group, ctx := errgroup.WithContext(ctx)
	if err := serveMetrics(ctx, group, cfg.metricsListen, memberMonitor(routers), log); err != nil {
		return err
	}
	log.Info("ready", "asn", cfg.bgp.PeerASN, "listen", listener.Addr().String())
	group.Go(func() error { proxy.Serve(ctx, listener, routers, log); return nil })
	for _, r := range routers {
		group.Go(func() error { r.Client.Run(ctx); return nil })
	}
	config.FollowReloads(ctx, reloads, log, func(next *MemberConfig) error {
		err := cfg.allows(next)
		for i := 0; err == nil && i < len(routers); i++ {
			routers[i].Client.Reload(next.routers[i].client)
		}
		return err
	})
	return group.Wait()
}

// allows refuses a reload that would need new BGP sessions.
func (c *MemberConfig) allows(next *MemberConfig) error {
	return config.NeedsRestart(map[string]bool{
		"asn": c.bgp.PeerASN != next.bgp.PeerASN, "exchange_asn": c.bgp.LocalASN != next.bgp.LocalASN, "mode": c.bgp.AddPath != next.bgp.AddPath,
		"router_id": c.bgp.RouterID != next.bgp.RouterID, "hold_time": c.bgp.Hold != next.bgp.Hold,
		"listen": c.listen != next.listen, "metrics_listen": c.metricsListen != next.metricsListen,
		"[[router]]": !slices.EqualFunc(c.routers, next.routers, func(a, b routerConfig) bool { return a.address == b.address && a.password == b.password }),
	})
}

func memberMonitor(routers []*proxy.Router) http.Handler {
	return monitor.Handler("sixpack_member", func(m monitor.Scrape) {
		for _, r := range routers {
			s, of := r.Client.Stats(), []string{"router", r.Address.String()}
			m.Flag("joined", "Whether there is a session with both servers.", s.Trouble == nil, of...)
			m.Flag("bgp_established", "Whether there is a session with the router.", r.Established.Load(), of...)
			m.Counter("sessions", "Sessions with the servers.", s.Sessions, of...)
			m.Gauge("own_routes", "Routes from the router.", float64(s.Own), of...)
			m.Gauge("usable_routes", "Other members' routes that we opened and found sound.", float64(s.Usable), of...)
			m.Gauge("unusable_routes", "Other members' routes that were withheld, or that we refused.", float64(s.Withheld), of...)
			m.Gauge("stale_routes", "Routes kept from a session that has ended.", float64(s.Stale), of...)
			m.Gauge("pending", "Updates not yet sent, and selections not yet answered.", float64(s.Pending), of...)
			m.Counter("refused_routes", "Other members' routes that failed our checks.", s.Rejected, of...)
			m.Counter("flawed_routes", "The router's announcements that were taken as withdrawals.", r.Flawed.Load(), of...)
			m.Counter("selections", "Answers from SELECT-BEST.", s.Selections, of...)
		}
	}, func() error {
		for _, r := range routers {
			if err := r.Client.Stats().Trouble; err != nil {
				return fmt.Errorf("router %s: %w", r.Address, err)
			} else if !r.Established.Load() {
				return fmt.Errorf("router %s: no BGP session", r.Address)
			}
		}
		return nil
	})
}
