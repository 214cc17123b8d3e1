package setupserver

import (
	"encoding/json"
	"errors"
	"fmt"
	"log/slog"
	"net/http"
	"strings"
	"sync/atomic"

	"github.com/routeproof/routeproof/internal/config"
	"github.com/routeproof/routeproof/internal/httpd"
	"github.com/routeproof/routeproof/internal/portal"
	"github.com/routeproof/routeproof/setup-server/internal/store"
)

const maxRequest = 256 << 10

type server struct {
	cfg    atomic.Pointer[Config]
	counts counts
	log    *slog.Logger
	store  *store.Store
	fleet  *fleet
}

// A refusal is an error that the client may read.
type refusal struct {
	code    int
	message string
}

func (r refusal) Error() string { return r.message }

func refuse(code int, format string, args ...any) error {
	return refusal{code, fmt.Sprintf(format, args...)}
}

func (s *server) routes() http.Handler {
	mux := http.NewServeMux()
	mux.Handle("GET "+portal.StatusPath, forRole(s, config.Verifier, s.status))
	mux.Handle("POST "+portal.GrantsPath, forRole(s, config.Verifier, s.grant))
	mux.Handle("POST "+portal.FeedPath, forRole(s, config.Prover, s.feed))
	return mux
}

// forRole lets only accounts of one role reach a handler. TLS has already
// checked the certificate.
func forRole[Out any](s *server, role string, handle func(*http.Request, account) (Out, error)) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		name := strings.ToLower(r.TLS.VerifiedChains[0][0].Subject.CommonName)
		a := s.cfg.Load().accounts[name]
		if a.role != role {
			s.counts.refused.Add(1)
			httpd.WriteJSON(w, http.StatusForbidden, portal.Refusal{Error: fmt.Sprintf("%s is not a %s account here; ask the portal's operator to add it", name, role)})
			return
		}
		r.Body = http.MaxBytesReader(w, r.Body, maxRequest)
		out, err := handle(r, a)
		var refused refusal
		switch {
		case err == nil:
			httpd.WriteJSON(w, http.StatusOK, out)
		case errors.As(err, &refused):
			s.counts.refused.Add(1)
			httpd.WriteJSON(w, refused.code, portal.Refusal{Error: refused.message})
		case r.Context().Err() != nil:
			httpd.WriteJSON(w, http.StatusServiceUnavailable, portal.Refusal{Error: "the portal is shutting down"})
		default:
			s.counts.failed.Add(1)
			s.log.Error("request failed", "path", r.URL.Path, "account", name, "error", err)
			httpd.WriteJSON(w, http.StatusInternalServerError, portal.Refusal{Error: "the portal has an internal fault; tell its operator"})
		}
	}
}

func readBody[In any](r *http.Request) (in In, err error) {
	err = json.NewDecoder(r.Body).Decode(&in)
	var tooLarge *http.MaxBytesError
	switch {
	case errors.As(err, &tooLarge):
		return in, refuse(http.StatusRequestEntityTooLarge, "the request is larger than the limit of %d bytes", maxRequest)
	case err != nil:
		return in, refuse(http.StatusBadRequest, "the request is not the JSON expected: %v", err)
	}
	return in, nil
}
