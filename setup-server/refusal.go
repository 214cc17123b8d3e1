package setupserver

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"time"

	"github.com/routeproof/routeproof/internal/ops/httpd"
	"github.com/routeproof/routeproof/internal/trust/portal"
)

// A refusal is an error that the client may read.
type refusal struct {
	code    int
	message string
}

func (r refusal) Error() string { return r.message }

func refuse(code int, format string, args ...any) error {
	return refusal{code, fmt.Sprintf(format, args...)}
}

// A fault is a failure of the portal's own. It keeps the portal from being ready for a while.
type fault struct {
	err error
	at  time.Time
}

// fail answers a request with err, if there is one.
func (s *server) fail(w http.ResponseWriter, r *http.Request, account string, err error) {
	var refused refusal
	switch {
	case err == nil:
		return
	case errors.Is(err, errSignedOut) && r.Method == http.MethodGet:
		http.Redirect(w, r, "/sign-in", http.StatusSeeOther)
		return
	case errors.As(err, &refused):
		s.noteRefusal(r, account, refused)
	case errors.Is(r.Context().Err(), context.Canceled):
		refused = refusal{http.StatusServiceUnavailable, "the portal is shutting down"}
	default:
		s.noteFault(r, err)
		refused = refusal{http.StatusInternalServerError, "the portal has an internal fault, such as a full disk; tell its operator"}
	}
	if refused.code == http.StatusTooManyRequests {
		w.Header().Set("Retry-After", "1")
	}
	if isAPI(r) || !s.cfg.Load().web {
		httpd.WriteJSON(w, refused.code, portal.Refusal{Error: refused.message})
	} else {
		s.showRefusal(w, refused)
	}
}

// noteRefusal counts every refusal, and writes a sample to the audit log: a daemon
// repeats its request each second, and a flood must not fill the disk.
func (s *server) noteRefusal(r *http.Request, account string, refused refusal) {
	s.counts.refused.Add(1)
	if refused.code != http.StatusNotFound && s.perNote.Allow(fmt.Sprint(refused.code, account), 1.0/60, 10, time.Now()) {
		ctx, cancel := context.WithTimeout(r.Context(), time.Second)
		defer cancel()
		_ = s.store.Note(ctx, s.actor(r, account), "refuse", account, fmt.Sprintf("%s %.80s: %s", r.Method, r.URL.Path, refused.message)) // it is counted
	}
}

func (s *server) noteFault(r *http.Request, err error) {
	err = s.store.Explain(err)
	s.counts.failed.Add(1)
	s.fault.Store(&fault{err, time.Now()})
	if s.perNote.Allow("fault", 0.1, 3, time.Now()) {
		s.log.Error("request failed", "route", r.Pattern, "error", err.Error())
	}
}
