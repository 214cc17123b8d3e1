package setupserver

import (
	"context"
	"net/http"
	"sync/atomic"
	"time"

	"github.com/routeproof/routeproof/internal/monitor"
)

// counts are totals since start.
type counts struct{ grants, secrets, refused, failed atomic.Uint64 }

func (s *server) monitor(ctx context.Context) http.Handler {
	return monitor.Handler("portal", func(m monitor.Scrape) {
		online, _ := s.fleet.health(time.Now())
		m.Gauge("provers_online", "Provers that called in the last three seconds.", float64(online))
		m.Counter("grants", "Grants issued.", s.counts.grants.Load())
		m.Counter("secrets", "Secrets in those grants.", s.counts.secrets.Load())
		m.Counter("refused_requests", "Requests refused for their account or their content.", s.counts.refused.Load())
		m.Counter("failed_requests", "Requests that met a fault of the portal's own.", s.counts.failed.Load())
		m.Gauge("certificate_expiry_timestamp_seconds", "When the portal's certificate expires.", float64(s.cfg.Load().tls.Certificates[0].Leaf.NotAfter.Unix()))
	}, func() error { return s.store.Check(ctx) })
}
