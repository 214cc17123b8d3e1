package prover

import (
	"context"
	"log/slog"
	"sync/atomic"

	"golang.org/x/sync/errgroup"

	"github.com/routeproof/routeproof/bpf"
	"github.com/routeproof/routeproof/internal/ops/config"
	"github.com/routeproof/routeproof/internal/ops/httpd"
	"github.com/routeproof/routeproof/internal/ops/statedir"
	"github.com/routeproof/routeproof/internal/secrets/keyring"
	"github.com/routeproof/routeproof/internal/trust/portal"
	"github.com/routeproof/routeproof/prover/internal/replies"
)

// A prover is what the daemon's goroutines share.
type prover struct {
	cfg       *Config
	log       *slog.Logger
	ingress   atomic.Pointer[ingress]
	portal    atomic.Pointer[portal.Client]
	extractor *bpf.Extractor
	keyring   *keyring.Keyring
	outages   outages
	counts    counts
	// replyDelay is the longest delay of a reply, in nanoseconds, as the portal sets it.
	replyDelay atomic.Int64
	// collisionLoss is the latest estimate, as the bits of a float64.
	collisionLoss atomic.Uint64
	// fed is when the portal last answered with the keyring up to date, in nanoseconds of clock.Now.
	fed atomic.Int64
	// unattached counts the interfaces of the configuration that have no working program.
	unattached atomic.Int64
}

// Run answers probes until ctx ends, and puts each configuration from reloads in
// force. Traffic is forwarded whatever becomes of it.
func Run(ctx context.Context, cfg *Config, reloads <-chan *Config, log *slog.Logger) (err error) {
	p := &prover{cfg: cfg, log: log}
	if err := cfg.checkInterfaces(); err != nil {
		return err
	}
	p.portal.Store(cfg.portal)
	if p.extractor, err = bpf.LoadExtractor(bpf.ExtractOptions{Windows: cfg.flowWindows}); err != nil {
		return err
	}
	defer p.extractor.Close()
	sender, err := replies.NewSender(cfg.replySource, cfg.replySource6)
	if err != nil {
		return err
	}
	defer sender.Close()
	lock, err := statedir.Lock(cfg.stateDir)
	if err != nil {
		return err
	}
	defer lock.Close()
	p.keyring = keyring.New(keyring.Options{Dir: cfg.stateDir, MaxSecrets: cfg.maxSecrets, FalsePositive: cfg.falsePositive, Filters: p.extractor})
	defer p.keyring.Close()
	defer func() { p.portal.Load().Close() }()

	a := &attacher{prover: p}
	if err := a.start(); err != nil {
		return err
	}

	group, ctx := errgroup.WithContext(ctx)
	if cfg.metricsListen != "" {
		listener, err := httpd.Listen(ctx, "metrics_listen", cfg.metricsListen)
		if err != nil {
			return err
		}
		group.Go(func() error { return httpd.Serve(ctx, listener, p.monitor(), log) })
	}
	feed := newFeed(p)
	group.Go(func() error { feed.poll(ctx); return nil })
	group.Go(func() error { feed.install(ctx); return nil })
	group.Go(func() error { return newResponder(p, sender).run(ctx) })
	group.Go(func() error { return a.follow(ctx) })
	group.Go(func() error { return p.watch(ctx) })
	config.FollowReloads(ctx, reloads, log, a.reload)
	return group.Wait()
}

// reload takes new ingress rules, which are in force within a second, and new portal credentials.
func (a *attacher) reload(next *Config) error {
	if err := next.checkInterfaces(); err != nil {
		return err
	}
	old := a.cfg
	err := config.NeedsRestart(map[string]bool{
		"asn": old.asn != next.asn, "attach": old.attach != next.attach, "state_dir": old.stateDir != next.stateDir,
		"metrics_listen": old.metricsListen != next.metricsListen, "reply_source": old.replySource != next.replySource,
		"flow_windows": old.flowWindows != next.flowWindows, "filter_false_positive": old.falsePositive != next.falsePositive,
		"max_secrets":   old.maxSecrets != next.maxSecrets,
		"reply_source6": old.replySource6 != next.replySource6, "pin_dir": old.pinDir != next.pinDir,
	})
	if err == nil {
		a.wanted.Store(next)
		a.portal.Swap(next.portal).Close()
	}
	return err
}
