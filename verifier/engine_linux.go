package verifier

import (
	"context"
	"log/slog"
	"math/rand/v2"
	"net/netip"
	"sync"
	"sync/atomic"
	"time"

	"github.com/gaissmai/bart"

	"github.com/routeproof/routeproof/bpf"
	"github.com/routeproof/routeproof/internal/bgp/rib"
	"github.com/routeproof/routeproof/internal/bgp/routing"
	"github.com/routeproof/routeproof/internal/ops/alert"
	"github.com/routeproof/routeproof/internal/ops/logonce"
	"github.com/routeproof/routeproof/internal/ops/service"
	"github.com/routeproof/routeproof/internal/probe/ledger"
	"github.com/routeproof/routeproof/internal/probe/verdict"
	"github.com/routeproof/routeproof/internal/sys/clock"
	"github.com/routeproof/routeproof/internal/sys/fifo"
	"github.com/routeproof/routeproof/internal/sys/random"
	"github.com/routeproof/routeproof/verifier/internal/wallet"
)

const (
	stepEvery   = 20 * time.Millisecond
	judgeEvery  = 100 * time.Millisecond
	reviewEvery = 5 * time.Second
	// maxPending bounds the ledger's memory, to about 150 MB.
	maxPending = 1 << 20
	// resolveChunk is how many prefixes are regrouped between looks at the clock.
	resolveChunk = 512
)

// The engine takes routes from the feeds, and probes from the kernel's queue to
// a verdict. One goroutine owns it; only published and alerts are shared.
type engine struct {
	log         *slog.Logger
	stamper     *bpf.Stamper
	attacher    attacher
	depth       int
	ipv6Nodes   int
	inbox       *inbox
	coverSocket coverSocket
	wallet      *wallet.Wallet
	alerts      *alert.Manager
	recorders   recorderView
	random      *rand.Rand
	started     time.Time
	tasks       sync.WaitGroup

	// What follows from the configuration.
	cfg           *Config
	budget, alpha float64
	test          *verdict.Test
	wholeTest     *verdict.Test
	provers       map[uint32]*proverAS
	feeds         feeds

	// Which prefix is on which route.
	table      *routing.Table
	plans      map[rib.Path]*planned
	departed   bart.Table[time.Duration]
	busy       map[netip.Prefix]bool
	routes     []*route // by RouteID
	live       []*route // oldest first
	byKey      map[routeKey]*route
	free       fifo.Queue[freeID]
	turnedAway bool
	crowded    logonce.Problem

	// The probes.
	tickets ticketBook
	stocks  map[*supply]wallet.Stock
	ledger  *ledger.Ledger[*hop]
	tries   *ledger.Ledger[*bool] // the probes of trials
	// deadline is how long after sending a probe is settled. It is the same for
	// all provers, so that their evidence covers the same time.
	deadline time.Duration
	// lastDrop is when our own socket last dropped a datagram, which may have been a reply.
	lastDrop time.Duration
	fakes    uint64
	voided   map[string]uint64

	now, judged, reviewed time.Duration
	rounds                int
	published             atomic.Pointer[snapshot]
}

func newEngine(log *slog.Logger, stamper *bpf.Stamper, routes, depth int) *engine {
	e := &engine{
		log: log, stamper: stamper, depth: depth, random: random.New(), started: time.Now(), now: clock.Now(),
		provers: map[uint32]*proverAS{}, table: routing.New(), plans: map[rib.Path]*planned{},
		routes: make([]*route, routes+1), byKey: map[routeKey]*route{}, crowded: logonce.Problem{Log: log},
		stocks: map[*supply]wallet.Stock{}, ledger: ledger.New[*hop](maxPending), tries: ledger.New[*bool](maxPending), voided: map[string]uint64{},
		feeds: feeds{batches: make(chan routing.Batch, 64), next: routing.FirstFeed}, coverSocket: coverSocket{problem: logonce.Problem{Log: log, Resolved: "cover traffic leaves again"}},
	}
	e.attacher.stamper = stamper
	e.judged, e.reviewed = e.now-judgeEvery, e.now
	for id := range routes {
		e.free.Push(freeID{bpf.RouteID(id + 1), e.now - time.Hour})
	}
	return e
}

func (e *engine) run(ctx context.Context, reloads <-chan *Config) (err error) {
	tick := time.NewTicker(stepEvery)
	defer tick.Stop()
	pulse := service.Watch(ctx, "engine")
	always := make(chan struct{})
	close(always)
	for err == nil {
		// The feeds wait while there is a backlog, which bounds it.
		batches, backlog := e.feeds.batches, always
		if e.table.Backlog() > 0 {
			batches = nil
		} else {
			backlog = nil
		}
		select {
		case <-ctx.Done():
			return nil
		case <-tick.C:
			pulse.Beat()
			err = e.step()
		case b := <-batches:
			e.feeds.apply(e.table, b)
		case <-backlog:
			e.now = clock.Now()
			e.table.Resolve(resolveChunk, e.now, e)
		case cfg := <-reloads:
			e.reload(ctx, cfg)
		}
	}
	return err
}

// step reads the clock before the socket. However long the process was stalled,
// every reply that came in time is then matched before its probe is settled.
func (e *engine) step() error {
	e.now = clock.Now()
	e.stamper.Renew(e.now + lease)
	if err := e.collect(); err != nil {
		return err
	}
	e.ledger.Settle(e.now-e.deadline, e.settle)
	if e.now-e.judged >= judgeEvery-stepEvery/2 {
		if err := e.judge(); err != nil {
			return err
		}
	}
	for _, r := range e.live {
		if r.fill > 0 {
			e.refill(r)
		}
	}
	return nil
}
