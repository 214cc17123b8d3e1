// Package recorder is SPIDeR's daemon. It mirrors a network's routers, exchanges
// signed copies of their routes with its neighbours, commits to them at a fixed
// interval, and verifies the neighbours' commitments.
//
// A route's life reads in order of the packages below this one: mirror → peering → routelog →
// elector → checker → report. A core wires those, and the rest of this package adds the
// configuration, the sockets and the clock.
package recorder

import (
	"context"
	"errors"
	"log/slog"
	"maps"
	"net/netip"
	"sync"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/routeproof/routeproof/internal/bgp/feed"
	"github.com/routeproof/routeproof/internal/ops/alert"
	"github.com/routeproof/routeproof/internal/ops/config"
	"github.com/routeproof/routeproof/internal/ops/httpd"
	"github.com/routeproof/routeproof/internal/ops/logonce"
	"github.com/routeproof/routeproof/internal/ops/service"
	"github.com/routeproof/routeproof/internal/ops/statedir"
	"github.com/routeproof/routeproof/internal/promise/recorder/link"
	"github.com/routeproof/routeproof/internal/promise/recorder/peering"
	"github.com/routeproof/routeproof/internal/promise/recorder/request"
	"github.com/routeproof/routeproof/internal/promise/recorder/roster"
	"github.com/routeproof/routeproof/internal/sys/clock"
)

const (
	// followEvery is how often enrolments are looked for, and the state is turned into alerts.
	followEvery = 500 * time.Millisecond
	// workers is how many scheduled verifications run at a time.
	workers = 2
)

type recorder struct {
	*core
	network network
	alerts  *alert.Manager
	feeds   []*feed.Feed
	tasks   sync.WaitGroup

	admitting sync.Mutex
	enrolled  chan struct{} // wakes follow
}

// Run records until ctx ends, and puts each configuration from reloads in force.
func Run(ctx context.Context, cfg *Config, reloads <-chan *Config, log *slog.Logger) error {
	lock, err := statedir.Lock(cfg.stateDir)
	if err != nil {
		return err
	}
	defer lock.Close()
	r, err := open(cfg, log)
	if err != nil {
		return err
	}
	return errors.Join(r.run(ctx, cfg, reloads), r.log.Journal.Close())
}

func open(cfg *Config, log *slog.Logger) (*recorder, error) {
	r := &recorder{enrolled: make(chan struct{}, 1)}
	r.network.peers.Store(&map[uint32]*peer{})
	key, err := cfg.Roster().Key()
	if err != nil {
		return nil, err
	}
	if r.network.identity, err = link.NewIdentity(key); err != nil {
		return nil, err
	}
	if r.alerts, err = alert.Open(cfg.stateDir, log); err != nil {
		return nil, err
	}
	var feeds []peering.Feed
	for i, f := range cfg.Feeds {
		tap := feed.NewTap(f.Config, func(u feed.Update) { r.exchange.Apply(i, u) }, log)
		r.feeds, feeds = append(r.feeds, tap), append(feeds, peering.Feed{Feed: cfg.views[i], Name: string(tap.Name), Health: tap.Health})
	}
	r.core, err = openCore(time.Now, cfg, key, &r.network, feeds, log)
	return r, err
}

func (r *recorder) run(ctx context.Context, cfg *Config, reloads <-chan *Config) error {
	neighbours, err := httpd.Listen(ctx, "listen", string(cfg.Listen))
	if err != nil {
		return err
	}
	defer neighbours.Close()
	local, err := httpd.Listen(ctx, "status_listen", string(cfg.StatusListen))
	if err != nil {
		return err
	}
	defer local.Close()

	defer r.alerts.Wait()
	defer r.tasks.Wait()
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	group, ctx := errgroup.WithContext(ctx)
	if err := r.reload(ctx, cfg); err != nil {
		return err
	}
	for _, f := range r.feeds {
		r.tasks.Go(func() { f.Run(ctx) })
	}
	address := netip.MustParseAddrPort(local.Addr().String())
	r.logger.Info("ready", "asn", r.key.ASN, "listen", neighbours.Addr().String(), "status", "http://"+address.String())
	r.tasks.Go(func() { r.listen(ctx, neighbours) })
	r.tasks.Go(func() { r.follow(ctx, reloads) })
	for range workers {
		r.tasks.Go(func() {
			for r.checker.Next(ctx) {
			}
		})
	}
	group.Go(func() error { return r.pump(ctx) })
	group.Go(func() error { return r.commitOnTime(ctx) })
	group.Go(func() error { return httpd.Serve(ctx, local, r.handler(address.Addr().IsLoopback()), r.logger) })
	return group.Wait()
}

// pump ends the daemon if the log cannot be written.
func (r *recorder) pump(ctx context.Context) (err error) {
	pulse := service.Watch(ctx, "pump")
	for wait := time.Duration(0); clock.Pause(ctx, wait, r.exchange.Wake); pulse.Beat() {
		if wait, err = r.exchange.Step(time.Now()); err != nil {
			return err
		}
	}
	return nil
}

// commitOnTime commits at each multiple of the interval, whatever the routes do.
func (r *recorder) commitOnTime(ctx context.Context) error {
	for {
		interval := r.config().Interval.Duration
		due := time.Now().Truncate(interval).Add(interval)
		if !clock.Sleep(ctx, time.Until(due)) {
			return nil
		} else if err := r.commit(ctx, due); err != nil && ctx.Err() == nil {
			return err
		}
	}
}

func (r *recorder) reload(ctx context.Context, cfg *Config) error {
	if err := r.configure(time.Now(), cfg); err != nil {
		return err
	}
	r.alerts.Configure(ctx, cfg.Alert)
	cards, _ := cfg.Roster().Cards() // follow reports a bad one
	r.seat(ctx, cards)
	return nil
}

// seat starts and stops the peers. Calls must not overlap.
func (r *recorder) seat(ctx context.Context, cards map[uint32]roster.Card) {
	cfg, peers := r.config(), maps.Clone(*r.network.peers.Load())
	neighbour := func(asn uint32) peering.Neighbour {
		return peering.Neighbour{Peer: request.Peer{ASN: asn, Point: cfg.pointOf(asn)}, Witness: !cfg.records(asn)}
	}
	r.network.ring.Store(new(roster.Ring(r.key, cards, cfg.keys)))
	for asn, p := range peers {
		if cards[asn] != p.card || neighbour(asn) != p.Neighbour {
			p.stop()
			r.remove(asn)
			delete(peers, asn)
		}
	}
	for asn, card := range cards {
		if peers[asn] == nil {
			p := &peer{card: card, redial: make(chan struct{}, 1), requests: make(chan struct{}, maxRequests)}
			p.ctx, p.stop = context.WithCancel(ctx)
			p.Session, peers[asn] = r.add(p.ctx, time.Now(), neighbour(asn)), p
			r.tasks.Go(func() { r.keepStream(p) })
		}
	}
	r.network.peers.Store(&peers)
}

// follow takes reloads and enrolments, and raises alerts.
func (r *recorder) follow(ctx context.Context, reloads <-chan *Config) {
	tick, problem := time.NewTicker(followEvery), logonce.Problem{Log: r.logger, Resolved: "every enrolled neighbour can be read"}
	defer tick.Stop()
	var modified time.Time
	for {
		select {
		case <-ctx.Done():
			return
		case next := <-reloads:
			err := r.config().canBecome(next)
			if err == nil {
				err = r.reload(ctx, next)
			}
			config.LogReload(r.logger, err)
		case <-r.enrolled:
		case now := <-tick.C:
			conditions, fate := r.state(now).Conditions(r.config().limits())
			r.alerts.Update(now, conditions, fate)
			r.prover.Expire(now)
		}
		if at, err := r.config().Roster().Modified(); err != nil || at.Equal(modified) && time.Since(modified) > 5*time.Second {
			continue
		} else {
			modified = at // it may be too coarse to show the next change, hence the seconds
		}
		cards, err := r.config().Roster().Cards()
		problem.Report(err)
		r.seat(ctx, cards)
	}
}
