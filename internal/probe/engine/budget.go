package engine

import "github.com/routeproof/routeproof/internal/probe/grants"

// shareBudget gives each route with traffic its rate. When there is not enough,
// named routes come first, but leave the others half.
func shareBudget(routes []*route, budget float64, depth int) {
	var named, others float64
	for _, r := range routes {
		if total := r.wanted * float64(len(r.targets)); r.traffic && r.named() {
			named += total
		} else if r.traffic {
			others += total
		}
	}
	forNamed := min(named, budget-min(others, budget/2))
	namedScale, othersScale := 1.0, 1.0
	if forNamed < named {
		namedScale = forNamed / named
	}
	if others > budget-forNamed {
		othersScale = (budget - forNamed) / others
	}
	for _, r := range routes {
		if r.rate, r.fill = r.wanted*othersScale, 0; r.named() {
			r.rate = r.wanted * namedScale
		}
		// A named route is kept ready, so that its first packets are probed too.
		if r.traffic || r.named() {
			r.fill = min(depth, max(32, int(2*r.rate*float64(len(r.targets)))))
		}
	}
}

// orderSecrets tells each supply what the routes need of it.
func orderSecrets(routes []*route, provers []*prover) {
	type demand struct{ hourly, queued int64 }
	demands := map[*grants.Supply]demand{}
	for _, r := range routes {
		for _, h := range r.targets {
			d := demands[h.supply]
			if d.queued += int64(max(r.fill, 1)); r.fill > 0 {
				d.hourly += int64(3600 * r.rate)
			}
			demands[h.supply] = d
		}
	}
	for _, p := range provers {
		for _, s := range p.Supplies() {
			s.Demand(demands[s].hourly, demands[s].queued)
		}
	}
}
