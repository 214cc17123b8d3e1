package grants

import (
	"cmp"
	"fmt"
	"math"
	"sync/atomic"
	"time"

	"github.com/routeproof/routeproof/internal/probe/protocol"
)

// A Supply is a pool, and what it must deliver.
type Supply struct {
	*Pool
	hourly, queued atomic.Int64
	// Why the last attempt to fetch, or to reserve, failed.
	fetchProblem, diskProblem atomic.Pointer[string]
	// stocked is set once it has had tuples that provers know.
	stocked atomic.Bool
	// unserved is set when the portal gives it no grant, and lasts until it has enough of its own.
	unserved atomic.Bool
}

// Demand sets the probes an hour of all routes that use the pool, and the tuples
// that their queues hold. Both are zero if no route uses it.
func (s *Supply) Demand(hourly, queued int64) {
	s.hourly.Store(hourly)
	s.queued.Store(queued)
}

// Shortage says why no probe can be sent from a stock of this supply, or nothing if one can.
func (s *Supply) Shortage(stock Stock) string {
	disk, fetch := s.diskProblem.Load(), s.fetchProblem.Load()
	switch {
	case stock.Ready > 0 || stock.Installed > 0 && disk == nil:
		return ""
	case disk != nil:
		return "no usable secrets: " + *disk
	case fetch != nil:
		return "no usable secrets: " + *fetch
	case stock.Lasting > 0:
		return fmt.Sprintf("no usable secrets: waiting for the prover to install our grant; if this lasts, ask AS%d whether it runs", s.Prover)
	}
	return "no usable secrets: waiting for the portal"
}

// reserve is how many tuples are kept ready, which is what a restart wastes.
func (s *Supply) reserve() int {
	const carrierTrial = 128
	queued := s.queued.Load()
	n := int(2*queued + s.hourly.Load()/180)
	if queued > 1 {
		return max(n, carrierTrial)
	}
	return n
}

// grantSize lasts an hour, unless the operator chose a size. Where inherited tuples make up the
// difference, it lasts only about as long as this run has, so that restarts waste little.
func (s *Supply) grantSize(configured int64, uptime time.Duration, inherited int) int {
	hourly, least := int(min(s.hourly.Load(), 1<<22)), max(4*s.reserve(), 4096)
	full := cmp.Or(int(configured), min(max(hourly, least), protocol.MaxGrantCount))
	return min(full, max(least, full-inherited, int(float64(hourly)*uptime.Hours())))
}

// fallBack lets the inherited grants be used if there are no others to be had.
func (s *Supply) fallBack(offline bool) {
	switch {
	case offline:
		s.spare(math.MaxInt)
	case s.unserved.Load():
		s.unserved.Store(!s.spare(s.reserve()))
	default:
		s.spare(0)
	}
}

func setProblem(p *atomic.Pointer[string], err error) {
	if err == nil {
		p.Store(nil)
		return
	}
	p.Store(new(err.Error()))
}
