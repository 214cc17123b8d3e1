package setupserver

import (
	"context"
	"net/http"
	"sync/atomic"
	"time"

	"github.com/routeproof/routeproof/internal/ops/monitor"
)

// faultLasts is how long a failed request keeps the portal from being ready, unless a grant is stored first.
const faultLasts = 30 * time.Second

// counts are totals since start.
type counts struct{ grants, secrets, refused, failed atomic.Uint64 }

func (s *server) monitor(ctx context.Context) http.Handler {
	return monitor.Handler("portal", func(m monitor.Scrape) {
		if health, err := s.fleet.health(ctx); err == nil {
			m.Gauge("provers_online", "Provers that called in the last three seconds, and have the grants that are in use.", float64(health.online))
			m.Gauge("unwatched_neighbors", "Neighbouring ASes that face a prover which is offline or lacks grants.", float64(len(health.unwatched)))
		}
		strangers, dropped := s.gate.Counts()
		m.Gauge("strangers", "Open connections that have shown no account.", float64(strangers))
		m.Counter("dropped_strangers", "Such connections that were closed to make room.", dropped)
		m.Counter("grants", "Grants issued.", s.counts.grants.Load())
		m.Counter("secrets", "Secrets in those grants.", s.counts.secrets.Load())
		m.Counter("refused_requests", "Requests refused for their account or their content.", s.counts.refused.Load())
		m.Counter("failed_requests", "Requests that met a fault of the portal's own.", s.counts.failed.Load())
		m.Gauge("certificate_expiry_timestamp_seconds", "When the portal's certificate expires.", float64(s.certificates.Load().public.Leaf.NotAfter.Unix()))
	}, func() error { return s.ready(ctx) })
}

func (s *server) ready(ctx context.Context) error {
	if f := s.fault.Load(); f != nil && time.Since(f.at) < faultLasts {
		return f.err
	}
	ctx, cancel := context.WithTimeout(ctx, 5*time.Second)
	defer cancel()
	return s.store.Check(ctx)
}
