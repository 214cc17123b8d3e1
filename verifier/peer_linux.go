package verifier

import (
	"context"
	"fmt"
	"log/slog"
	"net/netip"
	"sync"
	"sync/atomic"
	"time"

	"github.com/routeproof/routeproof/internal/clock"
	"github.com/routeproof/routeproof/internal/nag"
	"github.com/routeproof/routeproof/internal/portal"
	"github.com/routeproof/routeproof/internal/protocol"
	"github.com/routeproof/routeproof/verifier/internal/wallet"
)

const (
	// How often a portal is asked: at rest, while something is wrong, and just after a new grant.
	pollCalm   = 10 * time.Second
	pollUrgent = time.Second
	pollFresh  = 200 * time.Millisecond
	// renewBefore is how long before its grants become unusable a pool gets new ones.
	renewBefore = 5 * time.Minute
	// outageMargin covers a probe's own length, and its way to the prover.
	outageMargin = protocol.ProbeTimeout
)

// A supply is a pool, and what it must deliver.
type supply struct {
	*wallet.Pool
	// The engine sets these: the probes an hour of all routes that use the pool,
	// and the tuples that their queues hold. Both are zero if no route uses it.
	hourly, queued atomic.Int64
	// Why the last attempt to fetch, or to reserve, failed.
	fetchProblem, diskProblem atomic.Pointer[string]
}

// reserve is how many tuples are kept ready, which is what a restart wastes.
func (s *supply) reserve() int { return int(2*s.queued.Load() + s.hourly.Load()/180) }

// grantSize lasts an hour, unless the operator chose a size.
func (s *supply) grantSize(configured int64) int {
	if configured > 0 {
		return int(configured)
	}
	return min(max(int(min(s.hourly.Load(), 1<<22)), 4*s.reserve(), 4096), protocol.MaxGrantCount)
}

func setProblem(p *atomic.Pointer[string], err error) {
	if err == nil {
		p.Store(nil)
		return
	}
	p.Store(new(err.Error()))
}

// A void is a span of sending times whose probes must stay out of the tests.
type void struct {
	from, to time.Duration
	cause    string
}

// news is what a peer has learnt from its portal.
type news struct {
	terms portal.Terms // zero until known
	// online and offline are both false while the portal cannot say.
	online, offline bool
	voids           []void
}

// A peer keeps the grants of one prover's AS filled, and follows its health.
type peer struct {
	asn       uint32
	grantSize atomic.Int64 // zero to choose one
	client    atomic.Pointer[portal.Client]
	// urgent is set while a verdict may depend on what the portal knows.
	urgent atomic.Bool
	// heard is set once the prover has ever answered this verifier.
	heard atomic.Bool

	mu    sync.Mutex
	news  news
	pools []*supply // only ever appended to
}

func (p *peer) supplies() []*supply {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.pools
}

// takeNews returns the state, and the voids since the last call.
func (p *peer) takeNews() news {
	p.mu.Lock()
	defer p.mu.Unlock()
	n := p.news
	p.news.voids = nil
	return n
}

// follower is the state of a peer's goroutine.
type follower struct {
	*peer
	returnPrefix netip.Prefix
	lastOutage   int64
	lastGrant    time.Time
}

func (p *peer) follow(ctx context.Context, returnAddress netip.Addr, log *slog.Logger) {
	defer func() { p.client.Load().Close() }()
	f := follower{peer: p, returnPrefix: netip.PrefixFrom(returnAddress, 32)}
	problem := nag.Nag{Log: log.With("prover", p.asn), Resolved: "the portal serves us again"}
	tick := time.NewTicker(pollFresh)
	defer tick.Stop()
	var polled time.Time
	for ctx.Err() == nil {
		if time.Since(polled) >= f.interval() {
			polled = time.Now()
			if err := f.poll(ctx); ctx.Err() == nil {
				problem.Report(err)
			}
		}
		select {
		case <-ctx.Done():
		case <-tick.C:
		}
	}
}

func (f *follower) interval() time.Duration {
	if time.Since(f.lastGrant) < 2*time.Second {
		return 0
	}
	for _, s := range f.supplies() {
		if stock := s.Stock(time.Time{}); f.runsLow(s) || stock.Lasting > stock.Installed {
			return pollUrgent
		}
	}
	if f.urgent.Load() {
		return pollUrgent
	}
	return pollCalm
}

func (f *follower) runsLow(s *supply) bool {
	return s.queued.Load() > 0 && s.Stock(time.Now().Add(renewBefore)).Lasting < max(s.grantSize(f.grantSize.Load())/2, s.reserve())
}

func (f *follower) poll(ctx context.Context) (err error) {
	asked := clock.Now()
	status, err := f.client.Load().Status(ctx)
	if err == nil {
		err = status.Validate(f.asn)
	}
	if err != nil {
		f.mu.Lock()
		f.news.online, f.news.offline = false, false
		f.mu.Unlock()
		for _, s := range f.supplies() {
			setProblem(&s.fetchProblem, err)
		}
		return err
	}
	f.publish(status, asked, clock.Now())

	installed := make(map[protocol.GrantID]bool, len(status.Grants))
	for _, g := range status.Grants {
		installed[g.ID] = g.Installed
	}
	for _, s := range f.supplies() {
		s.Reconcile(installed, status.Terms)
		var failed error
		if f.runsLow(s) {
			failed = f.fetch(ctx, s, status.Terms)
		}
		if setProblem(&s.fetchProblem, failed); err == nil {
			err = failed
		}
	}
	return err
}

// publish turns the outages' ages into our clock. The portal read its own clock
// some time between asked and answered.
func (f *follower) publish(status portal.Status, asked, answered time.Duration) {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.news.terms, f.news.online, f.news.offline = status.Terms, status.ProversOnline > 0, status.ProversOnline == 0
	ago := func(ms int64) time.Duration { return time.Duration(max(0, min(ms, 1e9))) * time.Millisecond }
	newest := f.lastOutage
	for _, o := range status.Outages[:min(len(status.Outages), 256)] {
		if o.Serial > f.lastOutage {
			f.news.voids = append(f.news.voids, void{asked - ago(o.FromMSAgo) - outageMargin, answered - ago(o.ToMSAgo) + outageMargin, proverCause(o.Cause)})
			newest = max(newest, o.Serial)
		}
	}
	f.lastOutage = newest
}

func (f *follower) fetch(ctx context.Context, s *supply, terms portal.Terms) error {
	request := portal.GrantRequest{Predecessor: s.Predecessor, Count: uint32(s.grantSize(f.grantSize.Load())), ReturnPrefix: f.returnPrefix}
	g, err := f.client.Load().Grant(ctx, request)
	if err == nil {
		err = g.Validate()
	}
	if err != nil {
		return err
	}
	if g.Prover != f.asn || g.Predecessor != request.Predecessor || g.ReturnPrefix != request.ReturnPrefix {
		return fmt.Errorf("the portal of AS%d issued a grant for another link or return address; tell its operator", f.asn)
	}
	// A grant that is due for renewal at once would make us ask without end.
	if err := s.Add(g, terms, time.Now().Add(renewBefore)); err != nil {
		return err
	}
	f.lastGrant = time.Now()
	return nil
}
