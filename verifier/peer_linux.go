package verifier

import (
	"sync"
	"sync/atomic"
	"time"

	"github.com/routeproof/routeproof/internal/probe/protocol"
	"github.com/routeproof/routeproof/internal/trust/portal"
	"github.com/routeproof/routeproof/verifier/internal/wallet"
)

// A supply is a pool, and what it must deliver.
type supply struct {
	*wallet.Pool
	// The engine sets these: the probes an hour of all routes that use the pool,
	// and the tuples that their queues hold. Both are zero if no route uses it.
	hourly, queued atomic.Int64
	// Why the last attempt to fetch, or to reserve, failed.
	fetchProblem, diskProblem atomic.Pointer[string]
	// stocked is set once it has had tuples that provers know.
	stocked atomic.Bool
}

// reserve is how many tuples are kept ready, which is what a restart wastes.
func (s *supply) reserve() int {
	const carrierTrial = 128
	queued := s.queued.Load()
	n := int(2*queued + s.hourly.Load()/180)
	if queued > 1 {
		return max(n, carrierTrial)
	}
	return n
}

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
	// unwatched are the predecessors whose probes may meet a router that does not answer.
	unwatched []uint32
	voids     []void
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
	// ahead is how far the portal's clock is ahead of ours, if it is.
	ahead atomic.Int64
	// renewProblem is why our certificate is not being renewed.
	renewProblem atomic.Pointer[string]

	mu    sync.Mutex
	news  news
	pools []*supply // only ever appended to
}

// wallTime is the later of our clock and the portal's. Grants expire by it.
func (p *peer) wallTime(ours time.Time) time.Time { return ours.Add(time.Duration(p.ahead.Load())) }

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
