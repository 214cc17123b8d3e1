package verifier

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"slices"
	"sync/atomic"
	"time"

	"github.com/routeproof/routeproof/bpf"
	"github.com/routeproof/routeproof/internal/ops/alert"
	"github.com/routeproof/routeproof/internal/ops/httpd"
	"github.com/routeproof/routeproof/internal/ops/monitor"
	"github.com/routeproof/routeproof/internal/ops/service"
	"github.com/routeproof/routeproof/internal/ops/status"
	"github.com/routeproof/routeproof/internal/probe/condition"
	"github.com/routeproof/routeproof/internal/probe/engine"
	"github.com/routeproof/routeproof/internal/sys/clock"
	"github.com/routeproof/routeproof/verifier/internal/page"
)

// staleAfter is the age at which a status no longer describes the present.
const staleAfter = 5 * time.Second

var errStalled = errors.New("the verifier has stalled")

// A snapshot is a status that is no longer changed.
type snapshot struct {
	engine.Report
	at      time.Time
	cfg     *Config
	packets bpf.StampCounters
}

// A publisher shows the latest snapshot to the world: over HTTP, and as alerts.
// It never holds the engine up, and is safe for concurrent use.
type publisher struct {
	published atomic.Pointer[snapshot]
	alerts    *alert.Manager
	recorders recorderView
}

// raiseAlerts runs until ctx ends.
func (p *publisher) raiseAlerts(ctx context.Context) {
	pulse := service.Watch(ctx, "alerts")
	// The first status knows nothing of the portals yet, and would clear their stored alerts.
	clock.Sleep(ctx, condition.Every)
	clock.Every(ctx, condition.Every, func() {
		pulse.Beat()
		if s := p.current(); s != nil {
			p.recorders.update(ctx, p.alerts, s.Status, &s.cfg.file.Alert, s.cfg.file.Recorders, time.Now())
		}
	})
}

// current returns nil while the engine has stalled.
func (p *publisher) current() *snapshot {
	if s := p.published.Load(); time.Since(s.at) <= staleAfter {
		return s
	}
	return nil
}

func (p *publisher) ready() error {
	s := p.current()
	if s == nil {
		return errStalled
	}
	for _, f := range s.Feeds {
		if !f.Up {
			return fmt.Errorf("the feed %s is down: %s", f.Name, f.Problem)
		}
	}
	if !slices.ContainsFunc(s.Routes, func(r status.Route) bool { return r.State != status.Unverified }) {
		return errors.New("no route can be verified; see routeproof status")
	}
	return nil
}

func (p *publisher) handler(loopback bool) http.Handler {
	mux := monitor.Handler("verifier", p.collectMetrics, p.ready)
	mux.Handle("GET /", page.Handler())
	mux.HandleFunc("GET "+status.Path, func(w http.ResponseWriter, _ *http.Request) {
		s := p.current()
		if s == nil {
			http.Error(w, errStalled.Error(), http.StatusServiceUnavailable)
			return
		}
		document := s.Status
		p.recorders.join(&document)
		document.Alerts, document.AlertHistory = p.alerts.Alerts()
		httpd.WriteJSON(w, http.StatusOK, document)
	})
	mux.HandleFunc("GET "+status.HistoryPath+"{id}", func(w http.ResponseWriter, r *http.Request) {
		routes := p.published.Load().Routes
		if i := slices.IndexFunc(routes, func(route status.Route) bool { return route.ID == r.PathValue("id") }); i >= 0 {
			httpd.WriteJSON(w, http.StatusOK, append([]status.Sample{}, routes[i].History...))
			return
		}
		http.NotFound(w, r)
	})
	return status.Guard(loopback, mux)
}
