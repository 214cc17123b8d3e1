package setupserver

import (
	_ "embed"
	"encoding/json"
	"errors"
	"log/slog"
	"net/http"
	"net/netip"
	"os"
	"strings"
	"sync/atomic"
	"time"

	"github.com/routeproof/routeproof/internal/ops/config"
	"github.com/routeproof/routeproof/internal/ops/httpd"
	"github.com/routeproof/routeproof/internal/trust/portal"
	"github.com/routeproof/routeproof/setup-server/internal/store"
)

type server struct {
	cfg          atomic.Pointer[Config]
	certificates atomic.Pointer[certificates]
	counts       counts
	log          *slog.Logger
	store        *store.Store
	fleet        *fleet
	watchers     watchers
	// issued wakes the provers when this replica issues a grant. They find another's within a second.
	issued signal
	gate   *httpd.Gate
	now    func() time.Time

	perAccount httpd.Limiter[string]
	perSource  httpd.Limiter[netip.Prefix]
	// perNote keeps refusals and faults from flooding the logs.
	perNote httpd.Limiter[string]
	fault   atomic.Pointer[fault]
}

//go:embed openapi.yaml
var openAPI []byte

// api returns the routes that openapi.yaml describes.
func (s *server) api() map[string]http.HandlerFunc {
	return map[string]http.HandlerFunc{
		"GET " + portal.SpecPath: s.forAnyone(func(w http.ResponseWriter, _ *http.Request) error {
			w.Header().Set("Content-Type", "application/yaml")
			_, _ = w.Write(openAPI) // the client has gone
			return nil
		}),
		"GET " + portal.InfoPath: s.forAnyone(func(w http.ResponseWriter, _ *http.Request) error {
			httpd.WriteJSON(w, http.StatusOK, s.cfg.Load().info(s.now()))
			return nil
		}),
		"POST " + portal.EnrollPath: s.forAnyone(s.enroll),
		"GET " + portal.AccountPath: forRole(s, anyRole, s.account),
		"POST " + portal.RenewPath:  forRole(s, anyRole, s.renew),
		"GET " + portal.StatusPath:  forRole(s, config.Verifier, s.status),
		"POST " + portal.WatchPath:  forRole(s, config.Verifier, s.watch),
		"POST " + portal.GrantsPath: forRole(s, config.Verifier, s.grant),
		"POST " + portal.FeedPath:   forRole(s, config.Prover, s.feed),
		"DELETE " + portal.FeedPath: forRole(s, config.Prover, s.leave),
	}
}

func (s *server) routes() http.Handler {
	mux := http.NewServeMux()
	for pattern, handler := range s.api() {
		mux.Handle(pattern, handler)
	}
	s.addPages(mux)
	crossSite := http.NewCrossOriginProtection()
	crossSite.SetDenyHandler(s.forAnyone(func(http.ResponseWriter, *http.Request) error {
		return refuse(http.StatusForbidden, "the form was sent from another site; open the portal's own page, and send it from there")
	}))
	handler := crossSite.Handler(mux)
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		// A stranger gets one request on a connection. admit lifts that.
		w.Header().Set("Connection", "close")
		w.Header().Set("X-Content-Type-Options", "nosniff")
		handler.ServeHTTP(w, r)
	})
}

func isAPI(r *http.Request) bool { return strings.HasPrefix(r.URL.Path, "/v1/") }

// limitBody refuses a body that is declared too large, without waiting for it.
func limitBody(w http.ResponseWriter, r *http.Request, limit int64) error {
	if r.Body = http.MaxBytesReader(w, r.Body, limit); r.ContentLength > limit {
		w.Header().Set("Connection", "close")
		return badBody(&http.MaxBytesError{Limit: limit}, "")
	}
	return nil
}

func badBody(err error, expected string) error {
	var tooLarge *http.MaxBytesError
	switch {
	case errors.As(err, &tooLarge):
		return refuse(http.StatusRequestEntityTooLarge, "the request is larger than the limit of %d bytes", tooLarge.Limit)
	case errors.Is(err, os.ErrDeadlineExceeded):
		return refuse(http.StatusRequestTimeout, "the request came too slowly")
	}
	return refuse(http.StatusBadRequest, "the request is not the %s expected: %.200v", expected, err)
}

func readBody[In any](r *http.Request) (in In, err error) {
	if err := json.NewDecoder(r.Body).Decode(&in); err != nil {
		return in, badBody(err, "JSON")
	}
	return in, nil
}
