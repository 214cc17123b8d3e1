package setupserver

import (
	"crypto/hmac"
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"net/http"
	"time"

	"github.com/routeproof/routeproof/internal/trust/pki"
	"github.com/routeproof/routeproof/internal/trust/portal"
	"github.com/routeproof/routeproof/setup-server/internal/pages"
	"github.com/routeproof/routeproof/setup-server/internal/store"
)

const (
	sessionCookie = "__Host-routeproof"
	sessionLife   = 12 * time.Hour
)

var errSignedOut = refuse(http.StatusUnauthorized, "you are not signed in, or your session has ended; sign in, and try again")

// sessionOf returns zero, which is nobody's, if the request has no session.
func sessionOf(r *http.Request) (session pki.Secret) {
	if cookie, err := r.Cookie(sessionCookie); err == nil {
		_ = session.UnmarshalText([]byte(cookie.Value)) // leaves it zero
	}
	return session
}

func setSession(w http.ResponseWriter, value string, maxAge int) {
	http.SetCookie(w, &http.Cookie{Name: sessionCookie, Value: value, Path: "/", MaxAge: maxAge, Secure: true, HttpOnly: true, SameSite: http.SameSiteStrictMode})
}

// formGuard ties a form to its session, for browsers that do not say where a post comes from.
func formGuard(session pki.Secret) string {
	mac := hmac.New(sha256.New, session[:])
	mac.Write([]byte("routeproof v1 form guard"))
	return hex.EncodeToString(mac.Sum(nil))
}

func (s *server) bySession(r *http.Request) (a store.Account, err error) {
	if session := sessionOf(r); session != (pki.Secret{}) {
		a, err = s.store.Session(r.Context(), session, s.now())
	}
	if err == nil && a.Name == "" {
		err = errSignedOut
	}
	return a, err
}

// forSession serves pages to those who are signed in.
func (s *server) forSession(role string, handle func(*visit) error) http.HandlerFunc {
	return s.forAccount(s.bySession, role, maxSmallRequest, func(w http.ResponseWriter, r *http.Request, c caller) (err error) {
		v := &visit{caller: c, w: w, r: r, code: http.StatusOK, server: s, session: sessionOf(r)}
		v.frame = s.frame(c.Account.Account, v.session)
		if v.frame.Form, err = readForm(r); err != nil {
			return err
		}
		if r.Method == http.MethodPost && !hmac.Equal([]byte(v.frame.Form["guard"]), []byte(v.frame.Guard)) {
			return refuse(http.StatusForbidden, "the form is not from this session; open the page again, and send it from there")
		}
		return handle(v)
	})
}

func (s *server) signInPage(w http.ResponseWriter, r *http.Request) error {
	return pages.Show(w, http.StatusOK, "sign-in", s.publicFrame(r), "")
}

func (s *server) signIn(w http.ResponseWriter, r *http.Request) error {
	form, err := readForm(r)
	if err != nil {
		return err
	}
	var password pki.Secret
	_ = password.UnmarshalText([]byte(form["password"])) // zero is nobody's
	session, err := s.startSession(w, r, normalize(form["name"]), password)
	if errors.Is(err, store.ErrSignIn) {
		// The name stays out of the log, since people type passwords there.
		s.noteRefusal(r, "", refusal{http.StatusForbidden, err.Error()})
		return pages.Show(w, http.StatusForbidden, "sign-in", pages.Frame{ASN: s.cfg.Load().terms.ASN, Problem: err.Error(), Form: form}, "")
	} else if err != nil {
		return err
	}
	a, err := s.store.Session(r.Context(), session, s.now())
	if err == nil {
		http.Redirect(w, r, map[bool]string{true: "/admin", false: "/account"}[a.Role == portal.Admin], http.StatusSeeOther)
	}
	return err
}

func (s *server) startSession(w http.ResponseWriter, r *http.Request, name string, password pki.Secret) (pki.Secret, error) {
	session, by := pki.NewSecret(), s.actor(r, name)
	err := s.store.SignIn(r.Context(), by, password, session, by.Now.Add(sessionLife))
	if err == nil {
		setSession(w, session.Reveal(), int(sessionLife/time.Second))
	}
	return session, err
}

func (s *server) signOut(v *visit) error {
	if err := s.store.SignOut(v.r.Context(), v.by, v.session); err != nil {
		return err
	}
	setSession(v.w, "", -1)
	return v.seeOther("/")
}

// joinPage spends nothing, since mail scanners follow links.
func (s *server) joinPage(w http.ResponseWriter, r *http.Request) error {
	return pages.Show(w, http.StatusOK, "join", s.publicFrame(r), r.URL.Query().Get("token"))
}

func (s *server) join(w http.ResponseWriter, r *http.Request) error {
	form, err := readForm(r)
	if err != nil {
		return err
	}
	token, err := pki.ParseToken(form["token"])
	if err != nil {
		return refuse(http.StatusBadRequest, "%v", err)
	}
	if token.Purpose != portal.WebPurpose {
		return refuse(http.StatusBadRequest, "this token is for a router; run routeproof enroll with it there")
	}
	password := pki.NewSecret()
	a, err := s.store.Join(r.Context(), s.actor(r, ""), token.Secret, password)
	if err != nil {
		return forbid(err)
	}
	session, err := s.startSession(w, r, a.Name, password)
	if err != nil {
		return forbid(err)
	}
	return pages.Show(w, http.StatusOK, "welcome", s.frame(a.Account, session), pages.Welcome{Password: password.Reveal()})
}
