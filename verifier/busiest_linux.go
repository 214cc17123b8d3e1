package verifier

import (
	"cmp"
	"maps"
	"net/netip"
	"slices"

	"github.com/routeproof/routeproof/internal/bgp/routing"
	"github.com/routeproof/routeproof/internal/ops/status"
)

const (
	// A prefix is a candidate once it has had this many probes, and this share of its segment's.
	busyProbes = 16
	busyShare  = 0.05
	// enoughProbes ends a round of counting.
	enoughProbes = 2000
)

// A contender is a prefix and its packets a second.
type contender struct {
	prefix netip.Prefix
	rate   float64
}

// pickBusiest gives the busiest prefixes statistics of their own, so that they
// do not drown the rest of their segment. Every packet is as likely to start a
// probe, so a prefix's share of the probes is its share of the packets.
func (e *engine) pickBusiest() {
	var field []contender
	for _, r := range e.live {
		switch {
		case r.scope == status.Busy && r.troubled():
			field = append(field, contender{r.anchor, 1e18}) // its alert must run its course
		case r.scope == status.Busy && r.traffic:
			// Twice, so that near ties do not trade places and lose their statistics.
			field = append(field, contender{r.anchor, 2 * r.pacer.PacketRate()})
		case r.scope == status.Segment && !r.troubled():
			field = append(field, r.contenders()...)
		}
	}
	slices.SortFunc(field, func(a, b contender) int { return cmp.Compare(b.rate, a.rate) })
	chosen := map[netip.Prefix]bool{}
	for _, c := range field[:min(len(field), e.cfg.file.Busiest)] {
		chosen[c.prefix] = true
	}
	for _, prefix := range slices.Concat(slices.Collect(maps.Keys(e.busy)), slices.Collect(maps.Keys(chosen))) {
		e.table.SetPin(prefix, routing.Busy, chosen[prefix])
	}
	e.busy = chosen
}

func (r *route) contenders() (found []contender) {
	for prefix, probes := range r.probed {
		if share := float64(probes) / float64(r.settled); probes >= busyProbes && share >= busyShare && len(found) < r.count-1 {
			found = append(found, contender{prefix, share * r.pacer.PacketRate()})
		}
	}
	if len(found) > 0 || r.settled >= enoughProbes || len(r.probed) == maxNoted {
		clear(r.probed)
		r.settled = 0
	}
	return found
}
