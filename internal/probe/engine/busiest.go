package engine

import (
	"cmp"
	"maps"
	"net/netip"
	"slices"

	"github.com/routeproof/routeproof/internal/bgp/routing"
	"github.com/routeproof/routeproof/internal/ops/status"
)

// busiest gives the busiest prefixes statistics of their own, so that they
// do not drown the rest of their segment. Every packet is as likely to start a
// probe, so a prefix's share of the probes is its share of the packets.
type busiest struct{ chosen map[netip.Prefix]bool }

func (b *busiest) pick(routes []*route, limit int, table *routing.Table) {
	var field []contender
	for _, r := range routes {
		switch {
		case r.scope == status.Busy && r.troubled():
			field = append(field, contender{r.anchor, 1e18}) // its alert must run its course
		case r.scope == status.Busy && r.traffic:
			// Twice, so that near ties do not trade places and lose their statistics.
			field = append(field, contender{r.anchor, 2 * r.pacer.PacketRate()})
		case r.scope == status.Segment && !r.troubled():
			field = append(field, r.contenders(r.pacer.PacketRate())...)
		}
	}
	slices.SortFunc(field, func(a, b contender) int { return cmp.Compare(b.rate, a.rate) })
	chosen := map[netip.Prefix]bool{}
	for _, c := range field[:min(len(field), limit)] {
		chosen[c.prefix] = true
	}
	for _, prefix := range slices.Concat(slices.Collect(maps.Keys(b.chosen)), slices.Collect(maps.Keys(chosen))) {
		table.SetPin(prefix, routing.Busy, chosen[prefix])
	}
	b.chosen = chosen
}
