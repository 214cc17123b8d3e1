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
	byLane     []*prover // in the order of their coming, as the ledgers number them
	// latest is the longest of their deadlines, which says only how long things must be remembered.
	latest time.Duration
}

func (ps *provers) configure(s *Settings, issuers []*grants.Issuer) {
	ps.configured = map[uint32]*prover{}
	for _, issuer := range issuers {
		i, known := slices.BinarySearchFunc(ps.all, issuer.ASN, func(p *prover, asn uint32) int { return cmp.Compare(p.ASN, asn) })
		if !known {
			ps.all = slices.Insert(ps.all, i, newProver(issuer, uint32(len(ps.all))))
			ps.byLane = append(ps.byLane, ps.all[i])
		}
		ps.configured[issuer.ASN] = ps.all[i]
	}
	for _, p := range ps.all {
		p.retune(s)
	}
}

func (ps *provers) has(asn uint32) bool { return ps.configured[asn] != nil }

func (ps *provers) hear(now time.Duration, s *Settings) {
	ps.latest = 0
	for _, p := range ps.all {
		p.hear(now, s)
		ps.latest = max(ps.latest, p.deadline)
	}
}

// cutoffs says, for a ledger, which probes' deadline has passed.
func (ps *provers) cutoffs(now time.Duration) func(lane int) time.Duration {
	return func(lane int) time.Duration { return now - ps.byLane[lane].deadline }
}
