package engine

import (
	"math/rand/v2"
	"net/netip"
	"time"

	"github.com/routeproof/routeproof/bpf"
	"github.com/routeproof/routeproof/internal/ops/logonce"
)

// cover probes the named routes that have an address for it and no traffic.
type cover struct {
	settings *Settings
	sender   Sender
	random   *rand.Rand
	routes   *routes
	probes   *probes
	problem  logonce.Problem
}

func (c *cover) send(now, elapsed time.Duration) {
	for _, r := range c.routes.live {
		r.covered = false
	}
	for _, to := range c.settings.CoverTo {
		r := c.routes.to(to.Addr)
		if r == nil || r.traffic || r.covered || !r.named() || r.paused() || len(r.hops) == 0 {
			continue
		}
		r.covered = true
		// Within the route's share of the budget, which the false-alarm rate rests on.
		due := min(c.settings.CoverRate, r.rate) * min(elapsed, judgeEvery).Seconds()
		for _, i := range r.usable {
			for n := int(due + c.random.Float64()); n > 0; n-- {
				c.problem.Report(c.sendProbe(target{r, r.hops[i]}, to.Addr, now))
			}
		}
	}
}

func (c *cover) sendProbe(t target, to netip.Addr, now time.Duration) error {
	from, err := c.sender.Source(to)
	if err != nil {
		return err
	}
	grant, index := t.hop.supply.Take()
	if grant == nil {
		return nil
	}
	port := uint16(16384 + c.random.IntN(16384)) // trials have the ports above
	if err := c.sender.SendProbe(Flow{netip.AddrPortFrom(from, port), to}, t.route.Carrier, c.settings.tag(grant, index)); err != nil {
		return err
	}
	c.probes.expect(t, grant, index, bpf.Sent{Time: now, Flow: uint64(port), Source: from, Destination: to, Length: CoverSize}, now)
	return nil
}
