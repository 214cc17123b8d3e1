// Package recorder is SPIDeR's daemon. It mirrors a network's routers, exchanges
// signed copies of their routes with its neighbours, commits to them at a fixed
// interval, and verifies the neighbours' commitments.
//
// A route's life reads in order: mirror → export → stream → commit → prove → verify →
// audit → conditions. doubt.go is what keeps a fault from becoming an accusation.
package recorder

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net/netip"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/routeproof/routeproof/internal/bgp/feed"
	"github.com/routeproof/routeproof/internal/ops/alert"
	"github.com/routeproof/routeproof/internal/ops/httpd"
	"github.com/routeproof/routeproof/internal/ops/statedir"
	"github.com/routeproof/routeproof/internal/promise/recorder/journal"
	"github.com/routeproof/routeproof/internal/promise/recorder/link"
	"github.com/routeproof/routeproof/internal/promise/recorder/mirror"
	"github.com/routeproof/routeproof/internal/promise/recorder/routelog"
	"github.com/routeproof/routeproof/internal/promise/sign"
)

type recorder struct {
	own      uint32
	key      *sign.Key
	identity *link.Identity
	log      *slog.Logger
	started  time.Time
	journal  *journal.Journal
	past     routelog.Log
	alerts   *alert.Manager
	feeds    []*feed.Feed
	tasks    sync.WaitGroup
	// streams counts the traffic of routes and commitments, and requests that of verifying.
	streams, requests link.Traffic

	cfg      atomic.Pointer[Config]
	ring     atomic.Pointer[sign.Ring]
	kick     chan struct{} // wakes the pump
	enrolled chan struct{} // wakes follow
	jobs     chan job
	// replaying lets one replay run at a time, as each holds whole tables.
	replaying chan struct{}
	rebuilt   roundCache
	admitting sync.Mutex
	citations citations

	mu        sync.Mutex
	book      *routelog.State
	mirror    *mirror.Mirror
	peers     map[uint32]*peer
	pledges   []held
	outgoing  []parcel
	assessed  time.Time // when doubts were last weighed
	refreshed int64     // the period of routelog.Refresh that the log is in
	damage    error
	totals    totals
}

type totals struct {
	commitments, missed, batchesSent, batchesReceived, retransmitted uint64
	committed                                                        time.Time
	committing                                                       time.Duration
	checkpoint                                                       int
	verifications                                                    map[string]uint64
}

func (r *recorder) config() *Config { return r.cfg.Load() }
func (r *recorder) keys() sign.Ring { return *r.ring.Load() }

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
	return errors.Join(r.serve(ctx, cfg, reloads), r.journal.Close())
}

func open(cfg *Config, log *slog.Logger) (r *recorder, err error) {
	r = &recorder{
		own: uint32(cfg.ASN), log: log, started: time.Now(), peers: map[uint32]*peer{}, totals: totals{verifications: map[string]uint64{}},
		kick: make(chan struct{}, 1), enrolled: make(chan struct{}, 1), jobs: make(chan job, 4*maxNeighbours), replaying: make(chan struct{}, 1),
	}
	if r.key, err = cfg.key(); err != nil {
		return nil, err
	}
	if r.identity, err = link.NewIdentity(r.key); err != nil {
		return nil, err
	}
	if r.alerts, err = alert.Open(cfg.stateDir, log); err != nil {
		return nil, err
	}
	r.mirror = mirror.New(r.own, cfg.views, r.changed)
	r.mirror.Sessions = cfg.sessions()
	for i, f := range cfg.Feeds {
		r.feeds = append(r.feeds, feed.NewTap(f.Config, func(u feed.Update) {
			r.mu.Lock()
			defer r.mu.Unlock()
			r.mirror.Apply(i, u)
		}, log))
	}
	r.past = cfg.log(r.key)
	if r.journal, err = journal.Open(r.past.Dir, r.started); err != nil {
		return nil, err
	}
	if err := r.recover(); err != nil {
		return nil, errors.Join(err, r.journal.Close())
	}
	return r, nil
}

func (cfg *Config) log(key *sign.Key) routelog.Log {
	return routelog.Log{Dir: journal.Dir(cfg.path(logDir)), Own: key.ASN, Keys: sign.RingOf(key)}
}

// recover replays the log. Only an empty one may lack a checkpoint.
func (r *recorder) recover() (err error) {
	if r.journal.Dropped > 0 {
		r.log.Info("an unfinished write was cut from the log; nothing in it had been sent or acknowledged", "bytes", r.journal.Dropped)
	}
	if start := r.journal.Started(); r.journal.Chain() == (sign.Digest{}) {
		if err := r.journal.SaveCheckpoint(start, routelog.New(r.own).Snapshot().Checkpoint(r.key, start, sign.Digest{})); err != nil {
			return err
		}
	}
	r.book, err = r.past.Replay(routelog.Replay{From: routelog.Forever, Until: routelog.Forever})
	if errors.Is(err, routelog.ErrNotRetained) {
		return fmt.Errorf("the log in %s has no checkpoint; %w", r.past.Dir, journal.ErrDamaged)
	} else if err != nil {
		return err
	}
	r.book.History, r.refreshed = time.Time{}, refreshPeriod(r.journal.Now(time.Time{}))
	return nil
}

func (r *recorder) serve(ctx context.Context, cfg *Config, reloads <-chan *Config) error {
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
	if err := r.configure(ctx, cfg); err != nil {
		return err
	}
	for _, f := range r.feeds {
		r.tasks.Go(func() { f.Run(ctx) })
	}
	address := netip.MustParseAddrPort(local.Addr().String())
	r.log.Info("ready", "asn", r.own, "listen", neighbours.Addr().String(), "status", "http://"+address.String())
	r.tasks.Go(func() { r.listen(ctx, neighbours) })
	r.tasks.Go(func() { r.follow(ctx, reloads) })
	for range workers {
		r.tasks.Go(func() { r.work(ctx) })
	}
	group.Go(func() error { return r.pump(ctx) })
	group.Go(func() error { return r.commitOnTime(ctx) })
	group.Go(func() error { return httpd.Serve(ctx, local, r.handler(address.Addr().IsLoopback()), r.log) })
	return group.Wait()
}

// record adds to the log and the book, and needs the lock. The body must have been checked.
func (r *recorder) record(kind journal.Kind, peer uint32, body []byte) journal.Record {
	r.journal.Now(time.Now())
	record := r.journal.Append(kind, peer, body)
	if kind != routelog.Sent && kind != routelog.Received {
		_ = r.book.Apply(record) // it fails only on a malformed body
	}
	return record
}

func nudge(wake chan<- struct{}) {
	select {
	case wake <- struct{}{}:
	default:
	}
}
