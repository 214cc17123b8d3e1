package engine

import (
	"math/rand/v2"
	"net/netip"
	"time"

	"github.com/routeproof/routeproof/bpf"
	"github.com/routeproof/routeproof/internal/ops/logonce"
	"github.com/routeproof/routeproof/internal/probe/protocol"
)

// cover probes the named routes that have an address for it and no traffic.
type cover struct {
	settings *Settings
	sender   Sender
	stamper  Stamper
	random   *rand.Rand
	tickets  *tickets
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
		for _, h := range r.usable {
			for n := int(due + c.random.Float64()); n > 0; n-- {
				c.problem.Report(c.sendProbe(r, h, to.Addr, now))
			}
		}
	}
}

func (c *cover) sendProbe(r *route, h *hop, to netip.Addr, now time.Duration) error {
	from, err := c.sender.Source(to)
	if err != nil {
		return err
	}
	grant, index := h.supply.Take()
	if grant == nil {
		return nil
	}
	port := uint16(16384 + c.random.IntN(16384)) // trials have the ports above
	tag, token := c.settings.tag(grant, index), c.tickets.token(h, grant, index)
	c.stamper.Await(to, tag.Fragments(), r.Carrier == protocol.CarrierOption, token)
	if err := c.sender.SendProbe(Flow{netip.AddrPortFrom(from, port), to}, r.Carrier, tag); err != nil {
		return err
	}
	c.probes.enter(bpf.Sent{Token: token, Time: now, Flow: uint64(port), Source: from, Destination: to, Route: r.id, Length: CoverSize}, now)
	return nil
}
