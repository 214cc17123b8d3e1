package setupserver

import (
	"fmt"
	"net/http"
	"slices"
	"strings"

	"github.com/routeproof/routeproof/internal/ops/config"
	"github.com/routeproof/routeproof/internal/trust/portal"
	"github.com/routeproof/routeproof/setup-server/internal/pages"
)

const pageEvents = 25

func (v *visit) admin() *Admin { return &Admin{v.server.cfg.Load(), v.server.store, v.by} }

func (v *visit) events(account string) ([]portal.Event, error) {
	events, err := v.admin().Audit(v.r.Context(), account, pageEvents)
	slices.Reverse(events)
	return events, err
}

func (s *server) adminPage(v *visit) error {
	accounts, err := v.admin().Accounts(v.r.Context())
	if err != nil {
		return err
	}
	health, err := s.fleet.health(v.r.Context())
	if err != nil {
		return err
	}
	view := pages.Admin{Search: normalize(v.r.URL.Query().Get("search")), ProversOnline: health.online}
	accounts = slices.DeleteFunc(accounts, func(a portal.Account) bool {
		return !strings.Contains(a.Name, view.Search) && a.Role != view.Search && string(a.State) != view.Search
	})
	view.Accounts, view.Matches = accounts[:min(len(accounts), pageRows)], len(accounts)
	if view.Events, err = v.events(""); err != nil {
		return err
	}
	return pages.Show(v.w, v.code, "admin", v.frame, view)
}

func (s *server) accountPage(v *visit) (err error) {
	var view pages.Account
	a, err := s.store.Account(v.r.Context(), v.r.PathValue("name"))
	if err != nil {
		return err
	}
	if a.Name == "" {
		return refuse(http.StatusNotFound, "there is no such account")
	}
	if view.Account, err = withSecrets(v.r.Context(), s.store, a.Account, v.by.Now); err != nil {
		return err
	}
	if view.Events, err = v.events(a.Name); err != nil {
		return err
	}
	v.suggest("return_prefixes", a.ReturnPrefixes.String())
	v.suggest("quota", fmt.Sprint(a.Quota))
	v.suggest("rate_limit", fmt.Sprint(a.RateLimit))
	return pages.Show(v.w, v.code, "account", v.frame, view)
}

func readLimits(form map[string]string) (l portal.Limits, err error) {
	if l.ReturnPrefixes, err = portal.ParsePrefixes(form["return_prefixes"]); err != nil {
		return l, config.Error{Err: err}
	}
	if l.Quota, err = readNumber("the quota", form["quota"]); err != nil {
		return l, err
	}
	l.RateLimit, err = readNumber("the rate limit", form["rate_limit"])
	return l, err
}

func (s *server) inviteForm(v *visit) (err error) {
	form := v.frame.Form
	offer := portal.Offer{Name: form["name"], Replace: form["replace"] != ""}
	offer.Role, offer.Web = strings.CutSuffix(form["kind"], " web")
	if offer.Limits, err = readLimits(form); err != nil {
		return err
	}
	invitation, err := v.admin().Invite(v.r.Context(), offer)
	if err != nil {
		return err
	}
	return pages.Show(v.w, v.code, "invitation", v.frame, invitation)
}

func (s *server) setForm(v *visit) error {
	limits, err := readLimits(v.frame.Form)
	if err != nil {
		return err
	}
	a, err := v.admin().Set(v.r.Context(), v.r.PathValue("name"), limits)
	if err != nil {
		return err
	}
	return v.seeOther("/admin/accounts/" + a.Name)
}

func (s *server) revokeForm(v *visit) error {
	a, err := v.admin().Revoke(v.r.Context(), v.r.PathValue("name"))
	if err != nil {
		return err
	}
	return v.seeOther("/admin/accounts/" + a.Name)
}
