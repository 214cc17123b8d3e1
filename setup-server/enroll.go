package setupserver

import (
	"context"
	"errors"
	"net/http"
	"time"

	"github.com/routeproof/routeproof/internal/ops/httpd"
	"github.com/routeproof/routeproof/internal/trust/pki"
	"github.com/routeproof/routeproof/internal/trust/portal"
	"github.com/routeproof/routeproof/setup-server/internal/store"
)

// forbid lets the client read what the store refused.
func forbid(err error) error {
	if errors.As(err, new(store.Refusal)) {
		return refuse(http.StatusForbidden, "%v", err)
	}
	return err
}

func (cfg *Config) readRequest(in portal.RenewRequest) (pki.Request, error) {
	if cfg.authority == nil {
		return pki.Request{}, refuse(http.StatusForbidden, "this portal issues no certificates; ask its operator for one")
	}
	request, err := pki.ParseRequest(in.Request)
	if err != nil {
		return request, refuse(http.StatusBadRequest, "request %v", err)
	}
	return request, nil
}

func (cfg *Config) certify(request pki.Request, a store.Account) (portal.Enrolment, error) {
	chain, err := cfg.authority.Certify(request, a.Name, a.Enrolment, cfg.certificateLife)
	return portal.Enrolment{Account: a.Account, Chain: chain}, err
}

func (s *server) enroll(w http.ResponseWriter, r *http.Request) error {
	cfg, by := s.cfg.Load(), s.actor(r, "")
	in, err := readBody[portal.EnrollRequest](r)
	if err != nil {
		return err
	}
	request, err := cfg.readRequest(in.RenewRequest)
	if err != nil {
		return err
	}
	a, err := s.store.Enroll(r.Context(), by, in.Secret, request.Pin, by.Now.Add(cfg.certificateLife))
	if err != nil {
		return forbid(err)
	}
	out, err := cfg.certify(request, a)
	if err == nil {
		s.log.Info("enrolled", "account", a.Name, "role", a.Role, "from", by.From)
		httpd.WriteJSON(w, http.StatusOK, out)
	}
	return err
}

// renew leaves the old certificate valid, since the client may fail to store the new one.
func (s *server) renew(r *http.Request, c caller) (out portal.Enrolment, err error) {
	cfg := s.cfg.Load()
	if c.State == portal.Configured {
		return out, refuse(http.StatusForbidden, "the certificate of %s is not the portal's to renew; ask its operator for a new one", c.Name)
	}
	// Each renewal is a line in the audit log, and a client needs one a month.
	if !s.perNote.Allow("renew "+c.Name, 1.0/300, 10, time.Now()) {
		return out, refuse(http.StatusTooManyRequests, "%s renews its certificate too often; check its clock and its disk", c.Name)
	}
	in, err := readBody[portal.RenewRequest](r)
	if err != nil {
		return out, err
	}
	request, err := cfg.readRequest(in)
	if err != nil {
		return out, err
	}
	c.CertificateExpires = c.by.Now.Add(cfg.certificateLife).UTC().Truncate(time.Second)
	if err := s.store.Renewed(r.Context(), c.by, c.Enrolment, c.CertificateExpires); err != nil {
		return out, err
	}
	return cfg.certify(request, c.Account)
}

func (s *server) account(r *http.Request, c caller) (portal.Account, error) {
	return withSecrets(r.Context(), s.store, c.Account.Account, c.by.Now)
}

// withSecrets fills in how many an account holds.
func withSecrets(ctx context.Context, db *store.Store, a portal.Account, now time.Time) (portal.Account, error) {
	held, err := db.Holdings(ctx, a.Name, now)
	for _, h := range held {
		a.Secrets += int64(h.Count)
	}
	return a, err
}
