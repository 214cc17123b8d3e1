package prover

import (
	"context"
	"errors"
	"math"
	"time"

	"github.com/routeproof/routeproof/bpf"
	"github.com/routeproof/routeproof/internal/ops/logonce"
	"github.com/routeproof/routeproof/internal/ops/service"
	"github.com/routeproof/routeproof/internal/probe/protocol"
	"github.com/routeproof/routeproof/internal/sys/clock"
	"github.com/routeproof/routeproof/internal/trust/portal"
)

const (
	watchEvery = 500 * time.Millisecond
	// tolerableCollisionLoss is the share of probes that collisions may cost
	// before that is an outage. Below it, they count as ordinary loss.
	tolerableCollisionLoss = 0.01
)

// collisionLoss bounds the share of probes that collisions cost between two
// readings. A probe is lost if any of its last five heads finds its window gone.
func collisionLoss(before, after bpf.ExtractCounters) float64 {
	return min(1, (protocol.Fragments-1)*float64(after.Collisions-before.Collisions)/float64(max(after.Heads-before.Heads, 1)))
}

// watch turns the losses that the kernel counts into outages.
func (p *prover) watch(ctx context.Context) error {
	ring, table := logonce.Problem{Log: p.log}, logonce.Problem{Log: p.log}
	var before bpf.ExtractCounters
	pulse := service.Watch(ctx, "watch")
	for then := clock.Now(); clock.Sleep(ctx, watchEvery); {
		pulse.Beat()
		read := clock.Now()
		after, err := p.extractor.Counters()
		if err != nil {
			return err
		}
		if after.LostEvents > before.LostEvents {
			p.outages.add(portal.RingOverflow, then, clock.Now())
			ring.Report(errors.New("the ring overflowed, and verifiers void those probes; give the prover more CPU, or lower filter_false_positive"))
		}
		loss := collisionLoss(before, after)
		if p.collisionLoss.Store(math.Float64bits(loss)); loss > tolerableCollisionLoss {
			p.outages.add(portal.Collisions, then, clock.Now())
			table.Report(errors.New("too many flows for the window table, and verifiers void those probes; raise flow_windows, or lower the portal's sampling"))
		}
		before, then = after, read
	}
	return nil
}
