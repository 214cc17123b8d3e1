package verifier

import (
	"cmp"
	"slices"
	"time"

	"github.com/routeproof/routeproof/bpf"
	"github.com/routeproof/routeproof/internal/config"
	"github.com/routeproof/routeproof/internal/portal"
	"github.com/routeproof/routeproof/internal/status"
	"github.com/routeproof/routeproof/internal/verdict"
	"github.com/routeproof/routeproof/verifier/internal/pace"
	"github.com/routeproof/routeproof/verifier/internal/wallet"
)

// A route is a configured prefix, and all that the engine keeps for it.
type route struct {
	routeConfig
	id       bpf.RouteID
	verdict  verdict.Route
	hops     []*hop
	usable   []int // the indexes of the hops that have secrets
	pacer    pace.Pacer
	counters bpf.RouteCounters
	idle     time.Duration
	last     status.Route
}

// A hop ties one prover of one route to its secrets.
type hop struct {
	*verdict.Hop
	prover      *proverAS
	supply      *supply
	stock       wallet.Stock
	revocations int
}

// A proverAS is the engine's view of a peer.
type proverAS struct {
	*peer
	hops  []*hop
	terms portal.Terms
	voids []void
	heard bool
}

// totalRate is the probes a second that a route aims for.
func (c *Config) totalRate(r routeConfig) (rate float64) {
	for _, asn := range r.path {
		if c.portals[asn] != nil {
			rate += r.rate
		}
	}
	return rate
}

// queueDepth holds half a second of the busiest route's probes, which is many refills' worth.
func (c *Config) queueDepth() int {
	depth := 128
	for _, r := range c.routes {
		depth = max(depth, int(c.totalRate(r)/2))
	}
	// All queues together stay under 100 MB.
	return min(depth, 1<<16, (2<<20)/(len(c.routes)+1))
}

// buildRoutes makes a hop for each AS that has a portal, and covers the prefixes.
func (e *engine) buildRoutes(grants *wallet.Wallet) error {
	cfg := e.cfg
	var probeRate float64
	for _, r := range cfg.routes {
		probeRate += cfg.totalRate(r)
	}
	e.alpha = verdict.Alpha(cfg.file.Verdict.FalseAlarmsPerYear, pace.Overshoot*probeRate)
	test := verdict.NewTest(cfg.expectedRate, e.alpha)

	for i, rc := range cfg.routes {
		r := &route{routeConfig: rc, id: bpf.RouteID(i + 1), verdict: verdict.Route{Origin: uint32(cfg.file.ASN), Path: rc.path}}
		// At a low rate, a gap of twenty probes is the least that means anything.
		r.idle = max(cfg.file.Verdict.IdleAfter.Duration, time.Duration(20/rc.rate*float64(time.Second)))
		predecessor := r.verdict.Origin
		for _, asn := range rc.path {
			if cfg.portals[asn] != nil {
				h := &hop{Hop: verdict.NewHop(asn, predecessor, test, verdict.Timing{Hold: cfg.file.Verdict.Hold.Duration, Idle: r.idle})}
				e.connect(h, grants)
				h.supply.rate += rc.rate
				h.supply.queued += e.stamper.Room(r.id)
				r.hops, r.verdict.Hops = append(r.hops, h), append(r.verdict.Hops, h.Hop)
			}
			predecessor = asn
		}
		e.routes = append(e.routes, r)
	}

	// A route without provers is assigned too: it cuts its prefix out of a covering one.
	for _, r := range slices.SortedFunc(slices.Values(e.routes), func(a, b *route) int { return cmp.Compare(a.prefix.Bits(), b.prefix.Bits()) }) {
		id := r.id
		if len(r.hops) == 0 {
			id = 0
		}
		if err := e.stamper.Assign(r.prefix, id); err != nil {
			return config.Error{Err: err}
		}
	}
	return nil
}

// connect gives a hop its peer and its supply, making them on first use.
func (e *engine) connect(h *hop, grants *wallet.Wallet) {
	i := slices.IndexFunc(e.peers, func(p *proverAS) bool { return p.asn == h.ASN })
	if i < 0 {
		i, e.peers = len(e.peers), append(e.peers, &proverAS{peer: &peer{asn: h.ASN, client: e.cfg.portals[h.ASN]}})
	}
	p := e.peers[i]
	j := slices.IndexFunc(p.supplies, func(s *supply) bool { return s.Predecessor == h.Predecessor })
	if j < 0 {
		j, p.supplies = len(p.supplies), append(p.supplies, &supply{Pool: grants.Pool(wallet.Link{Prover: h.ASN, Predecessor: h.Predecessor})})
		if terms, ok := p.supplies[j].Terms(); ok {
			p.news.terms = terms
		}
	}
	h.prover, h.supply, p.hops = p, p.supplies[j], append(p.hops, h)
}
