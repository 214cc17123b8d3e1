package prover

import (
	"context"
	"log/slog"
	"sync/atomic"

	"golang.org/x/sync/errgroup"

	"github.com/routeproof/routeproof/bpf"
	"github.com/routeproof/routeproof/internal/httpd"
	"github.com/routeproof/routeproof/internal/statedir"
	"github.com/routeproof/routeproof/prover/internal/keyring"
	"github.com/routeproof/routeproof/prover/internal/replies"
)

// A prover is what the daemon's goroutines share.
type prover struct {
	cfg       *Config
	log       *slog.Logger
	ingress   *ingress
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
}

// Run answers probes until ctx ends. Traffic is forwarded whatever becomes of it.
func Run(ctx context.Context, cfg *Config, log *slog.Logger) (err error) {
	p := &prover{cfg: cfg, log: log}
	if p.ingress, err = newIngress(cfg.ingress); err != nil {
		return err
	}
	if p.extractor, err = bpf.LoadExtractor(bpf.ExtractOptions{Windows: cfg.flowWindows}); err != nil {
		return err
	}
	defer p.extractor.Close()
	sender, err := replies.NewSender(cfg.replySource)
	if err != nil {
		return err
	}
	defer sender.Close()
	lock, err := statedir.Lock(cfg.stateDir)
	if err != nil {
		return err
	}
	defer lock.Close()
	p.keyring = keyring.New(keyring.Options{
		Dir: cfg.stateDir, MaxSecrets: cfg.maxSecrets, FalsePositive: cfg.falsePositive,
		ReplaceFilter: func(words int, fill func([]uint64)) error {
			p.counts.filters.Add(1)
			return p.extractor.ReplaceFilter(words, fill)
		},
	})
	defer p.keyring.Close()
	defer cfg.portal.Close()

	for _, device := range p.ingress.interfaces {
		mode, err := p.extractor.Attach(device, cfg.attach)
		if err != nil {
			return err
		}
		log.Info("extracting", "interface", device.Name, "mode", mode.String())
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
	group.Go(func() error { return p.watch(ctx) })
	return group.Wait()
}
