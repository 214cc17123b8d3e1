package setupserver

import (
	"context"
	"crypto/x509"
	"net"
	"net/http"
	"slices"
	"strings"
	"time"

	"github.com/routeproof/routeproof/internal/ops/httpd"
	"github.com/routeproof/routeproof/internal/trust/portal"
	"github.com/routeproof/routeproof/setup-server/internal/store"
)

const anyRole = ""

// A caller is an account that has proved itself in a request.
type caller struct {
	store.Account
	by store.Actor
}

func (s *server) actor(r *http.Request, name string) store.Actor {
	from, _, _ := net.SplitHostPort(r.RemoteAddr) // the listener is TCP
	return store.Actor{Name: name, From: from, Now: s.now()}
}

// forAnyone holds a handler to the limits of a stranger.
func (s *server) forAnyone(handle func(http.ResponseWriter, *http.Request) error) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		ctx, cancel := context.WithTimeout(r.Context(), requestTimeout)
		defer cancel()
		r = r.WithContext(ctx)
		err := s.limitStranger(r, nil)
		if err == nil {
			err = limitBody(w, r, maxSmallRequest)
		}
		if err == nil {
			err = handle(w, r)
		}
		s.fail(w, r, "", err)
	}
}

// limitStranger returns err, unless the request's source has asked too often.
func (s *server) limitStranger(r *http.Request, err error) error {
	if !s.perSource.Allow(httpd.Source(r.RemoteAddr), strangerRate, burstSeconds*strangerRate, time.Now()) {
		return refuse(http.StatusTooManyRequests, "this address has sent more than %d requests a second without an account; wait a moment", strangerRate)
	}
	return err
}

// forAccount lets only accounts of one role reach a handler, at their own rate.
func (s *server) forAccount(identify func(*http.Request) (store.Account, error), role string, maxBody int64, handle func(http.ResponseWriter, *http.Request, caller) error) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		ctx, cancel := context.WithTimeout(r.Context(), requestTimeout)
		defer cancel()
		r = r.WithContext(ctx)
		a, err := identify(r)
		if err != nil {
			s.fail(w, r, a.Name, s.limitStranger(r, err))
			return
		}
		if httpd.Admit(r, a.Name) {
			w.Header().Del("Connection")
		}
		switch {
		case !s.perAccount.Allow(a.Name, float64(a.RateLimit), burstSeconds*int(a.RateLimit), time.Now()):
			err = refuse(http.StatusTooManyRequests, "account %s has sent more than its limit of %d requests a second; wait a moment, or ask for a higher limit", a.Name, a.RateLimit)
		case role != anyRole && a.Role != role:
			err = wrongRole(a.Name, role)
		default:
			err = limitBody(w, r, maxBody)
		}
		if err == nil {
			err = handle(w, r, caller{a, s.actor(r, a.Name)})
		}
		s.fail(w, r, a.Name, err)
	}
}

func wrongRole(name, role string) error {
	kind := map[string]string{anyRole: "an", portal.Admin: "an admin"}[role]
	if kind == "" {
		kind = "a " + role
	}
	return refuse(http.StatusForbidden, "%s is not %s account here; ask the portal's operator to add it", name, kind)
}

// forRole serves JSON to the holders of a certificate.
func forRole[Out any](s *server, role string, handle func(*http.Request, caller) (Out, error)) http.HandlerFunc {
	identify := func(r *http.Request) (store.Account, error) { return s.byCertificate(r, role) }
	return s.forAccount(identify, role, maxRequest, func(w http.ResponseWriter, r *http.Request, c caller) error {
		out, err := handle(r, c)
		if err == nil {
			httpd.WriteJSON(w, http.StatusOK, out)
		}
		return err
	})
}

// byCertificate runs on each request, since a connection can outlast a certificate or
// an account. TLS has checked the signatures. Each authority speaks only for its own
// accounts: the portal's for those in the database, and client_ca for those in the file.
func (s *server) byCertificate(r *http.Request, role string) (a store.Account, err error) {
	if len(r.TLS.VerifiedChains) == 0 {
		return a, refuse(http.StatusUnauthorized, "this needs a client certificate; ask the portal's operator for an invitation, and run routeproof enroll")
	}
	cfg, leaf := s.cfg.Load(), r.TLS.VerifiedChains[0][0]
	name := strings.ToLower(leaf.Subject.CommonName)
	ours := func(chain []*x509.Certificate) bool { return chain[len(chain)-1].Equal(cfg.authority.Certificate()) }
	known := true
	if cfg.authority == nil || !slices.ContainsFunc(r.TLS.VerifiedChains, ours) {
		a.Account, known = cfg.accounts[name]
	} else if a, err = s.store.Account(r.Context(), name); err != nil {
		return a, err
	}
	known, a.Name = known && a.Name != "", name
	switch {
	case s.now().After(leaf.NotAfter):
		err = refuse(http.StatusUnauthorized, "the certificate of %s expired on %s; ask the portal's operator for a new one", name, leaf.NotAfter.Format(time.DateOnly))
	case !known:
		err = wrongRole(name, role)
	case a.State == portal.Revoked:
		err = refuse(http.StatusForbidden, "account %s has been revoked; ask the portal's operator", name)
	case a.State != portal.Configured && (a.Enrolment == "" || a.Enrolment != leaf.Subject.SerialNumber):
		err = refuse(http.StatusForbidden, "this certificate of %s has been revoked or replaced by a later enrolment; ask the portal's operator for a new invitation", name)
	}
	return a, err
}
