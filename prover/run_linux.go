package prover

import (
	"context"
	"log/slog"
	"slices"
	"sync/atomic"

	"golang.org/x/sync/errgroup"

	"github.com/routeproof/routeproof/bpf"
	"github.com/routeproof/routeproof/internal/config"
	"github.com/routeproof/routeproof/internal/httpd"
	"github.com/routeproof/routeproof/internal/portal"
	"github.com/routeproof/routeproof/internal/statedir"
	"github.com/routeproof/routeproof/prover/internal/keyring"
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
}

// Run answers probes until ctx ends, and puts each configuration from reloads in
// force. Traffic is forwarded whatever becomes of it.
func Run(ctx context.Context, cfg *Config, reloads <-chan *Config, log *slog.Logger) (err error) {
	p := &prover{cfg: cfg, log: log}
	in, err := newIngress(cfg.ingress)
	if err != nil {
		return err
	}
	p.ingress.Store(in)
	p.portal.Store(cfg.portal)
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
	defer func() { p.portal.Load().Close() }()

	for _, device := range in.interfaces {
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
	group.Go(func() error {
		for {
			select {
			case <-ctx.Done():
				return nil
			case next := <-reloads:
				config.LogReload(log, p.reload(next))
			}
		}
	})
	return group.Wait()
}

// reload takes new ingress rules for the same interfaces, and new portal credentials.
func (p *prover) reload(next *Config) error {
	in, err := newIngress(next.ingress)
	if err != nil {
		return err
	}
	old, attached := p.cfg, p.ingress.Load().interfaces
	err = config.NeedsRestart(map[string]bool{
		"asn": old.asn != next.asn, "attach": old.attach != next.attach, "state_dir": old.stateDir != next.stateDir,
		"metrics_listen": old.metricsListen != next.metricsListen, "reply_source": old.replySource != next.replySource,
		"flow_windows": old.flowWindows != next.flowWindows, "filter_false_positive": old.falsePositive != next.falsePositive,
		"max_secrets":           old.maxSecrets != next.maxSecrets,
		"the set of interfaces": !slices.EqualFunc(attached, in.interfaces, func(a, b bpf.Interface) bool { return a.Index == b.Index }),
	})
	if err == nil {
		p.ingress.Store(in)
		p.portal.Swap(next.portal).Close()
	}
	return err
}
