package verifier

import (
	"context"
	"log/slog"
	"net/netip"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/routeproof/routeproof/bpf"
	"github.com/routeproof/routeproof/internal/ops/alert"
	"github.com/routeproof/routeproof/internal/ops/httpd"
	"github.com/routeproof/routeproof/internal/ops/service"
	"github.com/routeproof/routeproof/internal/ops/statedir"
	"github.com/routeproof/routeproof/internal/probe/protocol"
	"github.com/routeproof/routeproof/verifier/internal/wallet"
)

// alertEvery is how often the status is turned into alerts.
const alertEvery = 250 * time.Millisecond

// Run verifies until ctx ends, and puts each configuration from reloads in
// force. Traffic is forwarded whatever becomes of it.
func Run(ctx context.Context, cfg *Config, reloads <-chan *Config, log *slog.Logger) error {
	if err := cfg.checkInterfaces(); err != nil {
		return err
	}
	routes, depth := cfg.queues()
	stamper, err := bpf.LoadStamper(bpf.StampOptions{
		Routes: routes, QueueDepth: depth, ProbeTimeout: protocol.ProbeTimeout, IPv6Nodes: cfg.ipv6Nodes(),
		StampDFClear: cfg.file.StampDFClear, StampMPLS: cfg.file.StampMPLS, SkipShare: 1 - cfg.file.TagShare,
	})
	if err != nil {
		return err
	}
	defer stamper.Close()
	lock, err := statedir.Lock(cfg.stateDir)
	if err != nil {
		return err
	}
	defer lock.Close()

	e := newEngine(log, stamper, routes, depth)
	e.ipv6Nodes = cfg.ipv6Nodes()
	if e.wallet, err = wallet.Open(cfg.stateDir, netip.PrefixFrom(cfg.file.ReturnAddress.Addr, cfg.file.ReturnAddress.BitLen()), time.Now(), log); err != nil {
		return err
	}
	if e.alerts, err = alert.Open(cfg.stateDir, log); err != nil {
		return err
	}
	if e.inbox, err = openInbox(cfg.file.ReplyListen.Addr); err != nil {
		return err
	}
	defer e.inbox.close()
	defer e.coverSocket.close()
	return e.serve(ctx, cfg, reloads)
}

func (e *engine) serve(ctx context.Context, cfg *Config, reloads <-chan *Config) error {
	listener, err := httpd.Listen(ctx, "status_listen", string(cfg.file.StatusListen))
	if err != nil {
		return err
	}
	defer listener.Close()
	e.stamper.Renew(e.now + lease)
	if err := e.attacher.start(cfg, e.log); err != nil {
		return err
	}

	defer e.alerts.Wait()
	defer e.tasks.Wait()
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	group, ctx := errgroup.WithContext(ctx)
	if err := e.configure(ctx, cfg); err != nil {
		return err
	}
	e.table.Resolve(e.table.Backlog(), e.now, e)
	if err := e.judge(); err != nil {
		return err
	}
	address := netip.MustParseAddrPort(listener.Addr().String())
	e.log.Info("ready", "asn", cfg.file.ASN, "status", "http://"+address.String())
	group.Go(func() error { return e.run(ctx, reloads) })
	group.Go(func() error { return httpd.Serve(ctx, listener, e.handler(address.Addr().IsLoopback()), e.log) })
	group.Go(func() error { return e.attacher.follow(ctx) })
	group.Go(func() error { e.raiseAlerts(ctx); return nil })
	return group.Wait()
}

// raiseAlerts runs apart from the engine, which must not wait for the disk.
func (e *engine) raiseAlerts(ctx context.Context) {
	tick := time.NewTicker(alertEvery)
	defer tick.Stop()
	pulse := service.Watch(ctx, "alerts")
	for {
		select {
		case <-ctx.Done():
			return
		case now := <-tick.C:
			pulse.Beat()
			if s := e.current(); s != nil {
				e.recorders.update(ctx, e.alerts, s.Status, &s.cfg.file.Alert, s.cfg.file.Recorders, now)
			}
		}
	}
}
