package verifier

import (
	"context"
	"log/slog"
	"net/netip"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/routeproof/routeproof/bpf"
	"github.com/routeproof/routeproof/internal/alert"
	"github.com/routeproof/routeproof/internal/config"
	"github.com/routeproof/routeproof/internal/httpd"
	"github.com/routeproof/routeproof/internal/protocol"
	"github.com/routeproof/routeproof/internal/statedir"
	"github.com/routeproof/routeproof/verifier/internal/wallet"
)

// alertEvery is how often the status is turned into alerts.
const alertEvery = 250 * time.Millisecond

// Run verifies until ctx ends, and puts each configuration from reloads in
// force. Traffic is forwarded whatever becomes of it.
func Run(ctx context.Context, cfg *Config, reloads <-chan *Config, log *slog.Logger) error {
	devices, mtu, err := findInterfaces(cfg.file.Interfaces)
	if err != nil {
		return err
	}
	routes, depth := cfg.queues()
	stamper, err := bpf.LoadStamper(bpf.StampOptions{
		Routes: routes, QueueDepth: depth, ProbeTimeout: protocol.ProbeTimeout, MTU: mtu,
		StampDFClear: cfg.file.StampDFClear, SkipShare: 1 - cfg.file.TagShare,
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
	if e.wallet, err = wallet.Open(cfg.stateDir, netip.PrefixFrom(cfg.file.ReturnAddress.Addr, 32), time.Now(), log); err != nil {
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
	return e.serve(ctx, cfg, devices, reloads)
}

func (e *engine) serve(ctx context.Context, cfg *Config, devices []bpf.Interface, reloads <-chan *Config) error {
	listener, err := httpd.Listen(ctx, "status_listen", string(cfg.file.StatusListen))
	if err != nil {
		return err
	}
	defer listener.Close()
	for _, device := range devices {
		mode, err := e.stamper.Attach(device, cfg.file.Attach)
		if err != nil {
			return err
		}
		e.log.Info("stamping", "interface", device.Name, "mode", mode.String())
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
	group.Go(func() error { e.raiseAlerts(ctx); return nil })
	return group.Wait()
}

func findInterfaces(names []config.Text) (devices []bpf.Interface, mtu int, err error) {
	for _, name := range names {
		device, err := bpf.FindInterface(string(name))
		if err != nil {
			return nil, 0, config.Error{Err: err}
		}
		devices, mtu = append(devices, device), max(mtu, device.MTU)
	}
	return devices, mtu, nil
}

// raiseAlerts runs apart from the engine, which must not wait for the disk.
func (e *engine) raiseAlerts(ctx context.Context) {
	tick := time.NewTicker(alertEvery)
	defer tick.Stop()
	for {
		select {
		case <-ctx.Done():
			return
		case now := <-tick.C:
			if s := e.current(); s != nil {
				e.alerts.Update(now, conditions(&s.Status, &s.cfg.file.Alert, now), fates(&s.Status, now))
			}
		}
	}
}
