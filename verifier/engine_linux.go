package verifier

import (
	"context"
	"log/slog"
	"math/rand/v2"
	"sync/atomic"
	"time"

	"github.com/routeproof/routeproof/bpf"
	"github.com/routeproof/routeproof/internal/clock"
	"github.com/routeproof/routeproof/internal/ledger"
	"github.com/routeproof/routeproof/internal/random"
	"github.com/routeproof/routeproof/verifier/internal/wallet"
)

const (
	stepEvery  = 20 * time.Millisecond
	judgeEvery = 100 * time.Millisecond
	// maxPending bounds the ledger's memory, to about 150 MB.
	maxPending = 1 << 20
)

// The engine takes probes from the kernel's queue to a verdict. One goroutine
// owns it; only published is shared.
type engine struct {
	cfg     *Config
	log     *slog.Logger
	stamper *bpf.Stamper
	inbox   *inbox
	random  *rand.Rand
	started time.Time
	alpha   float64

	routes  []*route // routes[i] has RouteID i+1
	peers   []*proverAS
	tickets ticketBook
	ledger  *ledger.Ledger[*hop]

	now, judged time.Duration
	// deadline is how long after sending a probe is settled. It is the same for
	// all provers, so that their evidence covers the same time.
	deadline time.Duration
	// lastDrop is when our own socket last dropped a datagram, which may have been a reply.
	lastDrop time.Duration
	fakes    uint64
	voided   map[string]uint64

	published atomic.Pointer[snapshot]
}

func newEngine(cfg *Config, log *slog.Logger, stamper *bpf.Stamper, inbox *inbox, grants *wallet.Wallet) (*engine, error) {
	e := &engine{
		cfg: cfg, log: log, stamper: stamper, inbox: inbox, random: random.New(), started: time.Now(),
		ledger: ledger.New[*hop](maxPending), voided: map[string]uint64{}, now: clock.Now(),
	}
	e.judged = e.now - judgeEvery
	if err := e.buildRoutes(grants); err != nil {
		return nil, err
	}
	return e, e.judge()
}

func (e *engine) run(ctx context.Context) error {
	tick := time.NewTicker(stepEvery)
	defer tick.Stop()
	for {
		select {
		case <-ctx.Done():
			return nil
		case <-tick.C:
		}
		if err := e.step(); err != nil {
			return err
		}
	}
}

// step reads the clock before the socket. However long the process was stalled,
// every reply that came in time is then matched before its probe is settled.
func (e *engine) step() error {
	e.now = clock.Now()
	if err := e.collect(); err != nil {
		return err
	}
	e.ledger.Settle(e.now-e.deadline, e.settle)
	if e.now-e.judged >= judgeEvery-stepEvery/2 {
		if err := e.judge(); err != nil {
			return err
		}
	}
	for _, r := range e.routes {
		e.refill(r)
	}
	return nil
}
