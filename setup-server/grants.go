package setupserver

import (
	"errors"
	"net/http"
	"time"

	"github.com/routeproof/routeproof/internal/portal"
	"github.com/routeproof/routeproof/internal/protocol"
	"github.com/routeproof/routeproof/setup-server/internal/store"
)

// generationAt returns the generation that runs at now, and when its grants
// expire. That is a quarter into the next one, so that a grant issued at the
// last moment is still worth having.
func (c *Config) generationAt(now time.Time) (number uint64, expires time.Time) {
	length := int64(c.generation / time.Second)
	n := now.Unix() / length
	return uint64(n), time.Unix((n+1)*length+length/4, 0).UTC()
}

func (s *server) status(r *http.Request, a account) (portal.Status, error) {
	now := time.Now()
	status := portal.Status{Terms: s.cfg.Load().terms}
	status.Generation, _ = s.cfg.Load().generationAt(now)
	status.ProversOnline, status.Outages = s.fleet.health(now)
	var err error
	status.Grants, err = s.store.States(r.Context(), a.name, now)
	return status, err
}

func (s *server) grant(r *http.Request, a account) (g protocol.Grant, err error) {
	in, err := readBody[portal.GrantRequest](r)
	now := time.Now()
	switch {
	case err != nil:
		return g, err
	case in.Count == 0 || in.Count > protocol.MaxGrantCount:
		return g, refuse(http.StatusBadRequest, "count is %d; ask for 1 to %d tuples", in.Count, protocol.MaxGrantCount)
	case in.Predecessor == 0:
		return g, refuse(http.StatusBadRequest, "predecessor is missing; name the AS before AS%d on the path", s.cfg.Load().terms.ASN)
	case !in.ReturnPrefix.IsValid() || !a.mayReturnTo(in.ReturnPrefix):
		return g, refuse(http.StatusForbidden, "%s is outside the return prefixes of account %s; change return_address, or ask the portal's operator to add it", in.ReturnPrefix, a.name)
	case s.fleet.lacksNeighbor(in.Predecessor, now):
		return g, refuse(http.StatusConflict, "no prover of AS%d faces AS%d; check the AS path, or ask the portal's operator to add that ingress", s.cfg.Load().terms.ASN, in.Predecessor)
	}

	g = protocol.Grant{
		Version: protocol.Version, ID: protocol.NewGrantID(), Seed: protocol.NewKey(), Count: in.Count,
		Prover: s.cfg.Load().terms.ASN, Predecessor: in.Predecessor, ReturnPrefix: in.ReturnPrefix.Masked(),
	}
	g.Generation, g.Expires = s.cfg.Load().generationAt(now)
	if g, err = s.store.Issue(r.Context(), a.name, a.quota, g, now); errors.Is(err, store.ErrQuota) {
		return g, refuse(http.StatusTooManyRequests, "account %s would hold more than its quota of %d secrets or %d grants; lower probe_rate or change grant_size, or ask for a larger quota", a.name, a.quota, store.MaxGrants)
	} else if err != nil {
		return g, err
	}
	s.log.Info("grant issued", "account", a.name, "grant", g, "count", g.Count, "predecessor", g.Predecessor)
	s.counts.grants.Add(1)
	s.counts.secrets.Add(uint64(g.Count))
	s.fleet.wake()
	return g, nil
}
