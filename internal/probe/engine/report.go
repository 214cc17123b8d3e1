package engine

import (
	"maps"
	"net/netip"
	"time"

	"github.com/routeproof/routeproof/internal/ops/status"
)

// A Report is the engine's part of the status. It is never written to again.
type Report struct {
	status.Status
	Provers map[uint32]ProverReport
	// Named has, for each route, the static or watched prefix that it is in.
	Named []netip.Prefix
	Ties  Ties
}

// Report describes the routes as they were last judged.
func (e *Engine) Report(now time.Time) Report {
	live := e.routes.live
	r := Report{Provers: map[uint32]ProverReport{}, Named: make([]netip.Prefix, len(live)), Ties: e.ties.known, Status: status.Status{
		Version: 1, ASN: uint32(e.settings.ASN), Alpha: e.settings.alpha, FakeReplies: e.fakes, Voided: map[string]uint64{},
		Prefixes: e.env.Table.Len(), Backlog: e.env.Table.Backlog(), Routes: make([]status.Route, len(live)), Portals: []status.Portal{},
	}}
	for i, route := range live {
		if r.Routes[i] = route.last; route.named() {
			r.Named[i] = route.anchor
		}
		if len(route.hops) > 0 {
			r.VerifiedPrefixes += route.count - route.visitors
		}
	}
	maps.Copy(r.Voided, e.probes.strays)
	for _, p := range e.provers.all {
		for cause, n := range p.voided {
			r.Voided[cause] += n
		}
		if e.provers.has(p.ASN) {
			r.Provers[p.ASN], r.Portals = p.report(), append(r.Portals, p.Report(now))
		}
	}
	return r
}
