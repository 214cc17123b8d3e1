package verifier

import (
	"time"

	"github.com/routeproof/routeproof/bpf"
	"github.com/routeproof/routeproof/internal/ops/status"
	"github.com/routeproof/routeproof/internal/probe/pace"
)

// routeTotal is the probes a second that a static route aims for.
func (c *Config) routeTotal(r routeConfig) (rate float64) {
	for _, asn := range r.path {
		if c.portals[asn] != nil {
			rate += r.rate
		}
	}
	return rate
}

// budget is the probes a second of all routes together. The false-alarm budget is spread over them.
func (c *Config) budget() (total float64) {
	if c.file.ProbeBudget > 0 {
		return c.file.ProbeBudget
	}
	for _, r := range c.routes {
		total += c.routeTotal(r)
	}
	if len(c.file.Feeds) > 0 {
		total += feedBudget
	}
	return max(total, minProbeRate)
}

// queues returns how many routes the kernel has room for, and each one's depth:
// half a second of the busiest route's probes, which is many refills' worth.
func (c *Config) queues() (routes, depth int) {
	const tickets = 1 << 21 // 50 MB
	const most = maxRoutes + 2*maxBusiest
	busiest := 3 * c.file.ProbeRate
	for _, r := range c.routes {
		busiest = max(busiest, c.routeTotal(r))
	}
	least := min(2*(len(c.routes)+len(c.file.Watch))+32, most)
	if len(c.file.Feeds) > 0 {
		least = most
	}
	depth = 128
	for float64(depth) < busiest/2 && 2*depth*least <= tickets {
		depth *= 2
	}
	return min(tickets/depth-1, most), depth
}

// named reports a route that the operator asked for.
func (r *route) named() bool { return r.scope == status.Static || r.scope == status.Watched }

// shareBudget gives each route with traffic its rate. When there is not enough,
// named routes come first, but leave the others half.
func (e *engine) shareBudget() {
	var named, others float64
	for _, r := range e.live {
		if total := r.wanted * float64(len(r.hops)); r.traffic && r.named() {
			named += total
		} else if r.traffic {
			others += total
		}
	}
	forNamed := min(named, e.budget-min(others, e.budget/2))
	namedScale, othersScale := 1.0, 1.0
	if forNamed < named {
		namedScale = forNamed / named
	}
	if others > e.budget-forNamed {
		othersScale = (e.budget - forNamed) / others
	}

	type demand struct{ hourly, queued int64 }
	demands := map[*supply]demand{}
	for _, r := range e.live {
		scale := othersScale
		if r.named() {
			scale = namedScale
		}
		r.rate, r.fill = r.wanted*scale, 0
		// A named route is kept ready, so that its first packets are probed too.
		var hourly float64
		if r.traffic || r.named() {
			r.fill, hourly = min(e.depth, max(32, int(2*r.rate*float64(len(r.hops))))), 3600*r.rate
		}
		for _, h := range r.hops {
			d := demands[h.supply]
			demands[h.supply] = demand{d.hourly + int64(hourly), d.queued + int64(max(r.fill, 1))}
		}
	}
	for _, p := range e.provers {
		for _, s := range p.supplies() {
			s.hourly.Store(demands[s].hourly)
			s.queued.Store(demands[s].queued)
		}
	}
}

// idleAt is how long a silence must last to mean anything. At a low rate of
// probes, that is a gap of twenty.
func (c *Config) idleAt(rate float64) time.Duration {
	return max(c.file.Verdict.IdleAfter.Duration, time.Duration(20/rate*float64(time.Second)))
}

// idleAfter is how long a route's verdict stands without a probe.
func (e *engine) idleAfter(r *route) time.Duration {
	if r.cover {
		return e.cfg.idleAt(e.cfg.file.CoverRate)
	}
	return e.cfg.idleAt(max(r.rate, minProbeRate))
}

// pace sets the probability with which a route's packets start probes.
func (e *engine) pace(r *route) {
	before, after := r.counters, e.stamper.RouteCounters(r.id)
	r.counters = after
	r.pacer.Target = r.rate * float64(len(r.usable))
	e.stamper.SetProbability(r.id, r.pacer.Update(e.now-e.judged, difference(before, after)))
	r.traffic = r.pacer.Traffic(e.cfg.idleAt(r.wanted))
}

func difference(a, b bpf.RouteCounters) pace.Counts {
	return pace.Counts{
		Packets: float64(b.Packets - a.Packets), Fit: float64(b.Fit - a.Fit), Drawn: float64(b.Drawn - a.Drawn),
		Started: float64(b.Started - a.Started), Starved: float64(b.Starved - a.Starved), Finished: float64(b.Finished - a.Finished),
	}
}

const (
	// paddedTime is more than a probe's fragment takes with cold caches.
	paddedTime = 2 * time.Microsecond
	// maxPaddedRate is where the program's budget for padding would cover too few
	// packets to be worth reading the clock for each.
	maxPaddedRate = 50_000
)

// hideTiming turns padding on while the traffic is light.
func (e *engine) hideTiming(stamped uint64, now time.Time) error {
	last := e.published.Load()
	if e.cfg.file.HideTiming && (last == nil || float64(stamped-last.Stamped) <= maxPaddedRate*now.Sub(last.at).Seconds()) {
		return e.stamper.SetPadding(paddedTime)
	}
	return e.stamper.SetPadding(0)
}
