package setupserver

import (
	"context"
	"fmt"
	"net/http"
	"net/netip"
	"slices"
	"time"

	"github.com/routeproof/routeproof/internal/ops/config"
	"github.com/routeproof/routeproof/internal/probe/protocol"
	"github.com/routeproof/routeproof/internal/trust/portal"
	"github.com/routeproof/routeproof/setup-server/internal/pages"
	"github.com/routeproof/routeproof/setup-server/internal/store"
)

const (
	// pageRows is the most that a table shows.
	pageRows = 100
	// installWait is how long a download waits for the provers.
	installWait = 15 * time.Second
)

func (s *server) verifierPage(v *visit) error {
	held, err := s.store.Holdings(v.r.Context(), v.Name, v.by.Now)
	if err != nil {
		return err
	}
	view := pages.Verifier{Info: s.cfg.Load().info(v.by.Now), Account: v.Account.Account, Held: len(held)}
	for _, h := range held {
		view.Account.Secrets += int64(h.Count)
	}
	slices.Reverse(held)
	view.Grants = held[:min(len(held), pageRows)]
	if len(held) > 0 {
		v.suggest("predecessors", fmt.Sprint(held[0].Predecessor))
		if p, err := netip.ParsePrefix(held[0].ReturnPrefix); err == nil {
			v.suggest("return_address", p.Addr().String())
		}
	}
	const tenASecond = 10
	v.suggest("count", fmt.Sprint(max(1, min(tenASecond*int64(view.NextExpires.Sub(v.by.Now)/time.Second)/1000*1000, protocol.MaxGrantCount, v.Quota-view.Account.Secrets))))
	return pages.Show(v.w, v.code, "verifier", v.frame, view)
}

func readDownload(form map[string]string) (requests []portal.GrantRequest, err error) {
	var address config.Addr
	if err := address.UnmarshalText([]byte(form["return_address"])); err != nil {
		return nil, config.Error{Err: err}
	}
	count, err := readNumber("the number of secrets", form["count"])
	if err != nil {
		return nil, err
	}
	if count < 1 || count > protocol.MaxGrantCount {
		return nil, config.Errorf("ask for 1 to %d secrets for each AS, and download again for more", protocol.MaxGrantCount)
	}
	predecessors, err := portal.ParseASNs(form["predecessors"])
	if err != nil {
		return nil, config.Error{Err: err}
	}
	slices.Sort(predecessors)
	if predecessors = slices.Compact(predecessors); len(predecessors) == 0 || len(predecessors) > portal.MaxFileGrants {
		return nil, config.Errorf("name 1 to %d ASes that come before this one on your paths", portal.MaxFileGrants)
	}
	for _, asn := range predecessors {
		requests = append(requests, portal.GrantRequest{
			Predecessor: asn, Count: uint32(count), ReturnPrefix: netip.PrefixFrom(address.Addr, address.BitLen()), Next: form["generation"] != "current",
		})
	}
	return requests, nil
}

func (s *server) download(v *visit) error {
	requests, err := readDownload(v.frame.Form)
	if err != nil {
		return err
	}
	ctx := v.r.Context()
	if health, err := s.fleet.health(ctx); err == nil && health.online == 0 {
		return refuse(http.StatusServiceUnavailable, "none of this network's provers is online to take the secrets; try later, or tell the portal's operator")
	}
	grants, err := s.issue(ctx, v.caller, requests...)
	if err != nil {
		return err
	}
	if err := s.awaitInstalled(ctx, v.caller, grants); err != nil {
		return err
	}
	text, err := portal.EncodeSecrets(s.cfg.Load().terms, grants)
	if err != nil {
		return err
	}
	v.w.Header().Set("Content-Type", "application/json")
	v.w.Header().Set("Cache-Control", "no-store")
	v.w.Header().Set("Content-Disposition", fmt.Sprintf(`attachment; filename="routeproof-as%d-%.8s.json"`, grants[0].Prover, grants[0].ID))
	_, _ = v.w.Write(text) // the client has gone
	return nil
}

// awaitInstalled withdraws grants that the provers do not take in time. A verifier
// that cannot ask would use them, and blame the path for the silence.
func (s *server) awaitInstalled(ctx context.Context, c caller, grants []protocol.Grant) error {
	var ids []protocol.GrantID
	for _, g := range grants {
		ids = append(ids, g.ID)
	}
	for deadline := time.Now().Add(installWait); ctx.Err() == nil && time.Now().Before(deadline); time.Sleep(50 * time.Millisecond) {
		held, _ := s.store.Holdings(ctx, c.Name, c.by.Now) // none counts as not installed
		if held = slices.DeleteFunc(held, func(h store.Holding) bool { return !h.Installed || !slices.Contains(ids, h.ID) }); len(held) == len(ids) {
			return nil
		}
	}
	if err := s.store.Withdraw(context.WithoutCancel(ctx), c.by, "not installed in time", ids); err != nil {
		return err
	}
	return refuse(http.StatusServiceUnavailable, "the provers did not install the secrets in time, so none were issued; try again, perhaps with fewer, or tell the portal's operator")
}
