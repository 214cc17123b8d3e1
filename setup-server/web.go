package setupserver

import (
	"cmp"
	"errors"
	"net/http"
	"regexp"
	"strconv"
	"strings"

	"github.com/routeproof/routeproof/internal/ops/config"
	"github.com/routeproof/routeproof/internal/trust/pki"
	"github.com/routeproof/routeproof/internal/trust/portal"
	"github.com/routeproof/routeproof/setup-server/internal/pages"
)

func (s *server) addPages(mux *http.ServeMux) {
	for pattern, handler := range map[string]http.HandlerFunc{
		"GET /{$}":           s.forAnyone(s.homePage),
		"GET /authority.crt": s.forAnyone(s.authorityFile),
		"GET /sign-in":       s.forAnyone(s.signInPage),
		"POST /sign-in":      s.forAnyone(s.signIn),
		"GET /join":          s.forAnyone(s.joinPage),
		"POST /join":         s.forAnyone(s.join),
		"POST /sign-out":     s.forSession(anyRole, s.signOut),

		"GET /account":          s.forSession(config.Verifier, s.verifierPage),
		"POST /account/secrets": s.forSession(config.Verifier, withProblem(s.download, s.verifierPage)),

		"GET /admin":                         s.forSession(portal.Admin, s.adminPage),
		"POST /admin/invite":                 s.forSession(portal.Admin, withProblem(s.inviteForm, s.adminPage)),
		"GET /admin/accounts/{name}":         s.forSession(portal.Admin, s.accountPage),
		"POST /admin/accounts/{name}":        s.forSession(portal.Admin, withProblem(s.setForm, s.accountPage)),
		"POST /admin/accounts/{name}/revoke": s.forSession(portal.Admin, withProblem(s.revokeForm, s.accountPage)),
	} {
		mux.HandleFunc(pattern, func(w http.ResponseWriter, r *http.Request) {
			if !s.cfg.Load().web {
				http.NotFound(w, r)
				return
			}
			handler(w, r)
		})
	}
}

// A visit is a signed-in request, and the page that answers it.
type visit struct {
	caller
	w       http.ResponseWriter
	r       *http.Request
	frame   pages.Frame
	code    int
	server  *server
	session pki.Secret
}

// withProblem answers a form that is refused with its own page again, as it was filled in.
func withProblem(submit, page func(*visit) error) func(*visit) error {
	return func(v *visit) error {
		err := submit(v)
		refused := refusal{code: http.StatusBadRequest}
		switch {
		case errors.As(err, &refused):
			v.server.noteRefusal(v.r, v.Name, refused)
		case !errors.As(err, new(config.Error)): // a typing error stays out of the log, as it quotes whatever was pasted
			return err
		}
		v.code, v.frame.Problem = refused.code, err.Error()
		return page(v)
	}
}

// suggest fills in a field, unless the form comes back with a problem.
func (v *visit) suggest(field, value string) {
	v.frame.Form[field] = cmp.Or(v.frame.Form[field], value)
}

func (v *visit) seeOther(path string) error {
	http.Redirect(v.w, v.r, path, http.StatusSeeOther)
	return nil
}

func readForm(r *http.Request) (map[string]string, error) {
	if err := r.ParseForm(); errors.As(err, new(*http.MaxBytesError)) {
		return nil, badBody(err, "form")
	} else if err != nil { // its text may quote a password
		return nil, refuse(http.StatusBadRequest, "the form did not arrive whole; send it again")
	}
	form := map[string]string{}
	for field := range r.PostForm {
		form[field] = strings.TrimSpace(r.PostForm.Get(field))
	}
	return form, nil
}

var grouped = regexp.MustCompile(`^[0-9]{1,3}([,._' \x{a0}\x{202f}][0-9]{3})+$`)

// readNumber takes a whole number with or without separators of thousands. An empty field is 0.
func readNumber(label, text string) (int64, error) {
	digits := text
	if grouped.MatchString(text) {
		digits = strings.Join(strings.FieldsFunc(text, func(r rune) bool { return r < '0' || r > '9' }), "")
	}
	n, err := strconv.ParseInt(digits, 10, 64)
	if text != "" && (err != nil || n <= 0) {
		return 0, config.Errorf("%s is %.40q; give a whole number above 0", label, text)
	}
	return n, nil
}

// publicFrame names whoever is signed in, if anyone.
func (s *server) publicFrame(r *http.Request) pages.Frame {
	a, _ := s.bySession(r) // a public page needs nobody
	return s.frame(a.Account, sessionOf(r))
}

func (s *server) frame(a portal.Account, session pki.Secret) pages.Frame {
	return pages.Frame{ASN: s.cfg.Load().terms.ASN, User: a.Name, Role: a.Role, Guard: formGuard(session)}
}

func (s *server) showRefusal(w http.ResponseWriter, refused refusal) {
	if pages.Show(w, refused.code, "refusal", pages.Frame{ASN: s.cfg.Load().terms.ASN, Problem: refused.message}, "") != nil {
		http.Error(w, refused.message, refused.code)
	}
}

func (s *server) homePage(w http.ResponseWriter, r *http.Request) error {
	cfg := s.cfg.Load()
	home := pages.Home{Info: cfg.info(s.now()), Contact: cfg.contact}
	if cfg.authority != nil {
		home.Pin = cfg.authority.Pin().String()
	}
	return pages.Show(w, http.StatusOK, "home", s.publicFrame(r), home)
}

func (s *server) authorityFile(w http.ResponseWriter, _ *http.Request) error {
	authority := s.cfg.Load().authority
	if authority == nil {
		return refuse(http.StatusNotFound, "this portal has no authority of its own")
	}
	w.Header().Set("Content-Type", "text/plain")
	_, _ = w.Write(pki.EncodeCertificate(authority.Certificate())) // the client has gone
	return nil
}
