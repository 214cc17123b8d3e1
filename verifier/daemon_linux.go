package verifier

import (
	"context"
	"log/slog"
	"net/netip"
	"slices"
	"time"

	"golang.org/x/sync/errgroup"
	"golang.org/x/sys/unix"

	"github.com/routeproof/routeproof/bpf"
	"github.com/routeproof/routeproof/internal/ops/config"
	"github.com/routeproof/routeproof/internal/ops/httpd"
	"github.com/routeproof/routeproof/internal/ops/logonce"
	"github.com/routeproof/routeproof/internal/ops/service"
	"github.com/routeproof/routeproof/internal/probe/engine"
	"github.com/routeproof/routeproof/internal/sys/clock"
)

// resolveChunk is how many prefixes are regrouped between looks at the clock.
const resolveChunk = 512

// A daemon joins the engine, which makes the decisions, to the kernel, the network,
// the disk and the clock. Its methods run on one goroutine.
type daemon struct {
	log       *slog.Logger
	started   time.Time
	cfg       *Config
	engine    *engine.Engine
	stamper   *bpf.Stamper
	ipv6Nodes int
	attacher  attacher
	uplinks   []string // as the attacher was last told
	ties      *tieStore
	cover     coverSocket
	feeds     *feeds
	portals   portals
	publisher publisher
}

func (d *daemon) serve(ctx context.Context, cfg *Config, reloads <-chan *Config) error {
	listener, err := httpd.Listen(ctx, "status_listen", string(cfg.file.StatusListen))
	if err != nil {
		return err
	}
	defer listener.Close()
	d.stamper.Renew(clock.Now() + lease)
	if err := d.attacher.start(cfg, d.log); err != nil {
		return err
	}

	defer d.publisher.alerts.Wait()
	defer d.feeds.tasks.Wait()
	defer d.portals.tasks.Wait()
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	group, ctx := errgroup.WithContext(ctx)
	if err := d.configure(ctx, cfg); err != nil {
		return err
	}
	d.engine.Resolve(d.feeds.table.Backlog(), clock.Now())
	if err := d.step(); err != nil {
		return err
	}
	address := netip.MustParseAddrPort(listener.Addr().String())
	d.log.Info("ready", "asn", cfg.file.ASN, "status", "http://"+address.String())
	group.Go(func() error { return d.run(ctx, reloads) })
	group.Go(func() error {
		return httpd.Serve(ctx, listener, d.publisher.handler(address.Addr().IsLoopback()), d.log)
	})
	group.Go(func() error { return d.attacher.follow(ctx) })
	group.Go(func() error { d.publisher.raiseAlerts(ctx); return nil })
	group.Go(func() error { d.storeTies(ctx); return nil })
	return group.Wait()
}

// storeTies runs until ctx ends, apart from the engine, which never waits for the disk.
func (d *daemon) storeTies(ctx context.Context) {
	problem := logonce.Problem{Log: d.log, Resolved: "next hops can be stored again"}
	clock.Every(ctx, time.Second, func() { problem.Report(d.ties.keep(d.publisher.published.Load().Ties)) })
}

func (d *daemon) run(ctx context.Context, reloads <-chan *Config) (err error) {
	tick := time.NewTicker(engine.StepEvery)
	defer tick.Stop()
	pulse := service.Watch(ctx, "engine")
	always := make(chan struct{})
	close(always)
	for err == nil {
		// The feeds wait while there is a backlog, which bounds it.
		batches, backlog := d.feeds.batches, always
		if d.feeds.table.Backlog() > 0 {
			batches = nil
		} else {
			backlog = nil
		}
		select {
		case <-ctx.Done():
			return nil
		case <-tick.C:
			pulse.Beat()
			err = d.step()
		case b := <-batches:
			d.feeds.apply(b)
		case <-backlog:
			d.engine.Resolve(resolveChunk, clock.Now())
		case cfg := <-reloads:
			d.reload(ctx, cfg)
		}
	}
	return err
}

// reload applies a new configuration whole, or not at all.
func (d *daemon) reload(ctx context.Context, cfg *Config) {
	err := checkReload(d.cfg, cfg, d.ipv6Nodes)
	if err == nil {
		err = d.configure(ctx, cfg)
	}
	config.LogReload(d.log, err)
}

func (d *daemon) configure(ctx context.Context, cfg *Config) error {
	if len(cfg.file.CoverTo) > 0 || cfg.usesOptions() || cfg.stampsIPv6() {
		if _, err := d.cover.open(unix.AF_INET); err != nil {
			return err
		}
	}
	var selfTagging []netip.Prefix
	for _, p := range cfg.file.SelfTagging {
		selfTagging = append(selfTagging, p.Prefix)
	}
	if err := d.stamper.Spare(selfTagging); err != nil {
		return err
	}
	d.cfg = cfg
	d.attacher.place(cfg, d.uplinks)
	d.publisher.alerts.Configure(ctx, cfg.file.Alert)
	d.feeds.configure(ctx, cfg.file.Feeds, cfg.file.KernelTable)
	d.engine.Configure(engine.NewSettings(cfg.file.Options, cfg.budget(), cfg.routes, cfg.carriers), d.portals.configure(ctx, cfg))
	return nil
}

func (d *daemon) step() error {
	now := clock.Now()
	d.stamper.Renew(now + lease)
	settled := d.attacher.inherited != nil && time.Since(d.started) > time.Minute
	if settled {
		d.attacher.inherited = nil
	}
	if uplinks := d.feeds.table.Uplinks(); settled || !slices.Equal(uplinks, d.uplinks) {
		d.uplinks = uplinks
		d.attacher.place(d.cfg, uplinks)
	}
	// Probes that leave before the egress program is there would be voided. The first step starts none.
	if time.Since(d.started) < firstUplinkWait && d.publisher.published.Load() != nil && !d.attacher.hasUplink() {
		return nil
	}
	if report, err := d.engine.Step(now, time.Now()); err != nil || !report {
		return err
	}
	return d.publish(time.Now())
}

// publish adds to the engine's report what only the daemon knows.
func (d *daemon) publish(now time.Time) error {
	counters, err := d.stamper.Counters()
	if err != nil {
		return err
	}
	s := &snapshot{Report: d.engine.Report(now), at: now, cfg: d.cfg, packets: counters}
	s.Started, s.Stamped, s.Interfaces, s.Feeds = d.started, counters.Stamped, *d.attacher.report.Load(), d.feeds.report()
	if counters.LostEvents > 0 {
		s.Voided[engine.VoidRing] = counters.LostEvents
	}
	return d.stamper.SetPadding(padding(d.publisher.published.Swap(s), s))
}
