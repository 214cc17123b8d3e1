package setupserver

import (
	"context"
	"errors"
	"net/http"

	"github.com/routeproof/routeproof/internal/probe/protocol"
	"github.com/routeproof/routeproof/internal/trust/portal"
	"github.com/routeproof/routeproof/setup-server/internal/store"
)

// tagBits is how much of a return address a tag carries.
const tagBits = 32

func (s *server) status(r *http.Request, c caller) (portal.Status, error) {
	held, err := s.store.Holdings(r.Context(), c.Name, c.by.Now)
	if err != nil {
		return portal.Status{}, err
	}
	health, err := s.fleet.health(r.Context())
	status := portal.Status{
		Info: s.cfg.Load().info(s.now()), Grants: make([]portal.GrantState, len(held)), Watchable: true, Stopping: s.watchers.stopping.Load(),
		ProversOnline: health.online, Runs: health.runs && health.online > 0, Outages: health.outages, Unwatched: health.unwatchedOf(predecessorsOf(held)),
	}
	for i, h := range held {
		status.Grants[i] = h.GrantState
	}
	return status, err
}

func (s *server) grant(r *http.Request, c caller) (protocol.Grant, error) {
	in, err := readBody[portal.GrantRequest](r)
	if err != nil {
		return protocol.Grant{}, err
	}
	grants, err := s.issue(r.Context(), c, in)
	if err != nil {
		return protocol.Grant{}, err
	}
	return grants[0], nil
}

// issue grants all of the requests or none. The grants are durable when it returns.
func (s *server) issue(ctx context.Context, c caller, requests ...portal.GrantRequest) (grants []protocol.Grant, err error) {
	info := s.cfg.Load().info(c.by.Now)
	for _, in := range requests {
		if err := s.checkRequest(ctx, c, in); err != nil {
			return nil, err
		}
		g := protocol.Grant{
			Version: protocol.Version, ID: protocol.NewGrantID(), Seed: protocol.NewKey(), Count: in.Count, Generation: info.Generation, Expires: info.Expires,
			Prover: info.ASN, Predecessor: in.Predecessor, ReturnPrefix: in.ReturnPrefix.Masked(),
		}
		if in.Next {
			g.Generation, g.Expires = info.Generation+1, info.NextExpires
		}
		grants = append(grants, g)
	}
	if err = s.store.Issue(ctx, c.by, c.Quota, grants); errors.Is(err, store.ErrQuota) {
		return nil, refuse(http.StatusTooManyRequests, "account %s would hold more than its quota of %d secrets or %d grants; lower probe_rate or change grant_size, or ask for a larger quota", c.Name, c.Quota, store.MaxGrants)
	} else if err != nil {
		return nil, err
	}
	for _, g := range grants {
		s.log.Info("grant issued", "account", c.Name, "grant", g, "count", g.Count, "predecessor", g.Predecessor)
		s.counts.grants.Add(1)
		s.counts.secrets.Add(uint64(g.Count))
	}
	s.fault.Store(nil)
	s.issued.wake()
	return grants, nil
}

func (s *server) checkRequest(ctx context.Context, c caller, in portal.GrantRequest) error {
	asn := s.cfg.Load().terms.ASN
	switch {
	case in.Count == 0 || in.Count > protocol.MaxGrantCount:
		return refuse(http.StatusBadRequest, "count is %d; ask for 1 to %d tuples", in.Count, protocol.MaxGrantCount)
	case in.Predecessor == 0:
		return refuse(http.StatusBadRequest, "predecessor is missing; name the AS before AS%d on the path", asn)
	case !c.ReturnPrefixes.Cover(in.ReturnPrefix):
		return refuse(http.StatusForbidden, "%s is outside the return prefixes of account %s; change return_address, or ask the portal's operator to add it", in.ReturnPrefix, c.Name)
	case in.ReturnPrefix.Addr().BitLen()-in.ReturnPrefix.Bits() > tagBits:
		return refuse(http.StatusBadRequest, "%s is too wide for a grant, as a tag carries %d bits of the address; ask for a /96 or longer", in.ReturnPrefix, tagBits)
	}
	lacks, err := s.fleet.lacksNeighbor(ctx, in.Predecessor)
	if lacks {
		return refuse(http.StatusConflict, "no prover of AS%d faces AS%d; check the AS path, or ask the portal's operator to add that ingress", asn, in.Predecessor)
	}
	return err
}
