package prover

import (
	"errors"
	"math"
	"net/http"
	"time"

	"github.com/routeproof/routeproof/internal/ops/monitor"
	"github.com/routeproof/routeproof/internal/secrets/keyring"
	"github.com/routeproof/routeproof/internal/sys/clock"
)

// starvedAfter is how long a prover stays ready without word from its portal.
const starvedAfter = time.Minute

func (p *prover) monitor() http.Handler {
	return monitor.Handler("prover", p.collect, func() error {
		if fed := time.Duration(p.fed.Load()); fed == 0 || clock.Now()-fed > starvedAfter {
			return errors.New("the portal's newest grants are not installed; the log says why")
		}
		return nil
	})
}

func (p *prover) collect(s monitor.Scrape) {
	if c, err := p.extractor.Counters(); err == nil {
		s.Counter("packets", "Packets whose ID or flow label went into a window.", c.Packets)
		s.Counter("collisions", "Windows taken from a flow that was active in the last second.", c.Collisions)
		s.Counter("ring_overflows", "Hits lost because the ring was full.", c.LostEvents)
		s.Counter("repeated_hits", "Hits not reported, because the same window just was.", c.Repeats)
	}
	s.Gauge("collision_loss_ratio", "An upper estimate of the share of probes that collisions cost just now.", math.Float64frombits(p.collisionLoss.Load()))
	s.Gauge("unattached_interfaces", "Interfaces of the configuration that are missing, or have no working program.", float64(p.unattached.Load()))
	s.Gauge("secrets", "Secrets installed.", float64(p.keyring.Len()))
	s.Counter("filter_swaps", "Times that the filter and table were built anew.", p.keyring.Rebuilds())
	s.Counter("wrong_predecessor", "Probes that came from another neighbour than their grant names.", p.counts.wrongPredecessor.Load())
	for result, name := range [...]string{keyring.Claimed: "answered", keyring.Unknown: "false_positive", keyring.Stray: "stray_address", keyring.Repeated: "replayed"} {
		s.Counter("hits", "Windows that passed the filter, by what the table made of them.", p.counts.tags[result].Load(), "result", name)
	}
	for name, n := range map[string]uint64{"sent": p.counts.replied.Load(), "shed": p.counts.shed.Load(), "undelivered": p.counts.undelivered.Load()} {
		s.Counter("replies", "Replies, by what became of them.", n, "result", name)
	}
}
