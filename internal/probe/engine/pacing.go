package engine

import (
	"time"

	"github.com/routeproof/routeproof/bpf"
	"github.com/routeproof/routeproof/internal/probe/pace"
)

// pacing is how fast one route is probed.
type pacing struct {
	wanted, rate float64 // probes a second for each prover: as configured, and within the budget
	fill         int     // how many tickets to keep queued
	traffic      bool
	pacer        pace.Pacer
	counters     bpf.RouteCounters
	// unseen is a running share of its probes that were not seen to leave on any route.
	unseen float64
}

func (p *pacing) noteLeaving(seen bool) {
	const probes = 64
	if p.unseen *= 1 - 1.0/probes; !seen {
		p.unseen += 1.0 / probes
	}
}

func (p *pacing) leaving() float64 { return 1 - p.unseen }

// update takes the route's counters, and returns the probability with which its packets should start probes.
func (p *pacing) update(c bpf.RouteCounters, elapsed time.Duration, provers int, s *Settings) float64 {
	last := p.counters
	p.counters, p.pacer.Target = c, p.rate*float64(provers)
	probability := p.pacer.Update(elapsed, pace.Counts{
		Packets: float64(c.Packets - last.Packets), Fit: float64(c.Fit - last.Fit), Drawn: float64(c.Drawn - last.Drawn),
		Started: float64(c.Started - last.Started), Starved: float64(c.Starved - last.Starved), Finished: float64(c.Finished - last.Finished),
		Extra: float64(c.Extra - last.Extra), ExtraFinished: float64(c.ExtraFinished - last.ExtraFinished),
	})
	p.traffic = p.pacer.Traffic(s.idleAt(p.wanted))
	return probability
}
