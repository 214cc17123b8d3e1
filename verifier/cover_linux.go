package verifier

import (
	"fmt"
	"net/netip"

	"github.com/routeproof/routeproof/bpf"
	"github.com/routeproof/routeproof/internal/sys/mmsg"
)

// sendCover probes the named routes that have an address for it and no traffic.
func (e *engine) sendCover() {
	for _, r := range e.live {
		r.cover = false
	}
	for _, to := range e.cfg.file.CoverTo {
		_, group, _ := e.table.Lookup(to.Addr)
		r := e.routes[group]
		if r == nil || r.traffic || r.cover || !r.named() || r.paused() || len(r.hops) == 0 {
			continue
		}
		r.cover = true
		// Within the route's share of the budget, which the false-alarm rate rests on.
		due := min(e.cfg.file.CoverRate, r.rate) * min(e.now-e.judged, judgeEvery).Seconds()
		for _, i := range r.usable {
			for n := int(due + e.random.Float64()); n > 0; n-- {
				e.coverSocket.problem.Report(e.sendCoverProbe(r.hops[i], to.Addr))
			}
		}
	}
}

// coverSource is the source address of cover traffic to a destination.
func (e *engine) coverSource(to netip.Addr) (netip.Addr, error) {
	if own := e.cfg.file.ReplyListen.Addr; own.Is4() == to.Is4() {
		return own, nil
	}
	from, err := mmsg.Source(to)
	if err != nil {
		return from, fmt.Errorf("send cover traffic to %s: %w; check the route", to, err)
	}
	return from, nil
}

func (e *engine) sendCoverProbe(h *hop, to netip.Addr) error {
	from, err := e.coverSource(to)
	if err != nil {
		return err
	}
	grant, index := h.supply.Take()
	if grant == nil {
		return nil
	}
	flow := coverFlow{netip.AddrPortFrom(from, uint16(16384+e.random.IntN(16384))), to} // trials have the ports above
	if err := e.coverSocket.sendProbe(flow, h.route.carrier, e.tagOf(secret{grant, index})); err != nil {
		return err
	}
	e.expect(h, grant.Expander, index, bpf.Sent{Time: e.now, Flow: uint64(flow.from.Port()), Source: from, Destination: to, Length: coverSize})
	return nil
}
