package verifier

import (
	"errors"
	"fmt"
	"net/http"
	"slices"
	"time"

	"github.com/routeproof/routeproof/internal/ops/httpd"
	"github.com/routeproof/routeproof/internal/ops/monitor"
	"github.com/routeproof/routeproof/internal/ops/status"
	"github.com/routeproof/routeproof/verifier/internal/page"
)

// staleAfter is the age at which a status no longer describes the present.
const staleAfter = 5 * time.Second

var errStalled = errors.New("the verifier has stalled")

// current returns nil while the engine has stalled.
func (e *engine) current() *snapshot {
	if s := e.published.Load(); time.Since(s.at) <= staleAfter {
		return s
	}
	return nil
}

func (e *engine) ready() error {
	s := e.current()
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

func (e *engine) handler(loopback bool) http.Handler {
	mux := monitor.Handler("verifier", e.collectMetrics, e.ready)
	mux.Handle("GET /", page.Handler())
	mux.HandleFunc("GET "+status.Path, func(w http.ResponseWriter, _ *http.Request) {
		s := e.current()
		if s == nil {
			http.Error(w, errStalled.Error(), http.StatusServiceUnavailable)
			return
		}
		document := s.Status
		e.recorders.join(&document)
		document.Alerts, document.AlertHistory = e.alerts.Alerts()
		httpd.WriteJSON(w, http.StatusOK, document)
	})
	mux.HandleFunc("GET "+status.HistoryPath+"{id}", func(w http.ResponseWriter, r *http.Request) {
		routes := e.published.Load().Routes
		if i := slices.IndexFunc(routes, func(route status.Route) bool { return route.ID == r.PathValue("id") }); i >= 0 {
			httpd.WriteJSON(w, http.StatusOK, append([]status.Sample{}, routes[i].History...))
			return
		}
		http.NotFound(w, r)
	})
	return status.Guard(loopback, mux)
}
