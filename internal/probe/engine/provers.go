package engine

import (
	"cmp"
	"slices"
	"time"

	"github.com/routeproof/routeproof/internal/probe/grants"
)

// provers are all that have been configured since start. One that is removed
// stays, since its probes may be under way, and its counts go on.
type provers struct {
	all        []*prover
	configured map[uint32]*prover
	// deadline is how long after sending a probe is settled. It is the same for
	// all provers, so that their evidence covers the same time.
	deadline time.Duration
}

func (ps *provers) configure(s *Settings, issuers []*grants.Issuer) {
	ps.configured = map[uint32]*prover{}
	for _, issuer := range issuers {
		i, known := slices.BinarySearchFunc(ps.all, issuer.ASN, func(p *prover, asn uint32) int { return cmp.Compare(p.ASN, asn) })
		if !known {
			ps.all = slices.Insert(ps.all, i, newProver(issuer))
		}
		ps.configured[issuer.ASN] = ps.all[i]
	}
	for _, p := range ps.all {
		p.retune(s)
	}
}

func (ps *provers) has(asn uint32) bool { return ps.configured[asn] != nil }

func (ps *provers) hear(now time.Duration, s *Settings) {
	var delay time.Duration
	for _, p := range ps.all {
		p.hear(now, ps.deadline, s)
		delay = max(delay, p.terms.ReplyDelay())
	}
	ps.deadline = s.Verdict.ReplyTimeout.Duration + delay
}
