package verifier

import (
	"context"
	"slices"
	"time"

	"github.com/routeproof/routeproof/internal/ops/logonce"
	"github.com/routeproof/routeproof/internal/probe/ledger"
	"github.com/routeproof/routeproof/internal/probe/verdict"
	"github.com/routeproof/routeproof/internal/trust/portal"
	"github.com/routeproof/routeproof/verifier/internal/wallet"
)

// totals count one prover's probes, over all routes that it has been on.
type totals struct{ valid, invalid, missing, voided uint64 }

func (t *totals) add(o ledger.Outcome) {
	switch {
	case o == ledger.Valid:
		t.valid++
	case o.Invalid():
		t.invalid++
	default:
		t.missing++
	}
}

// A proverAS is the engine's view of a peer.
type proverAS struct {
	*peer
	stop     context.CancelFunc
	hops     map[*hop]bool
	terms    portal.Terms
	sampled  *verdict.Test // nil unless it follows only some flows
	voids    []void
	totals   totals
	troubled time.Duration // when a verdict last depended on its portal
}

// syncProvers follows the portals of the configuration, and no others. A prover
// that is removed keeps its record, so that its grants are never loaded twice.
func (e *engine) syncProvers(ctx context.Context) {
	for asn, p := range e.provers {
		if e.cfg.portals[asn] == nil && p.stop != nil {
			p.stop()
			p.stop = nil
		}
	}
	for asn, client := range e.cfg.portals {
		p := e.provers[asn]
		if p == nil {
			p = &proverAS{peer: &peer{asn: asn}, hops: map[*hop]bool{}}
			e.provers[asn] = p
			p.heard.Store(e.wallet.Heard(asn))
			p.client.Store(client)
			e.tasks.Go(func() { e.keepReserves(ctx, p.peer) })
		}
		if old := p.client.Swap(client); old != client {
			old.Close()
		}
		if p.grantSize.Store(int64(e.cfg.file.GrantSize)); p.stop == nil {
			following, stop := context.WithCancel(ctx)
			p.stop = stop
			address := e.cfg.file.ReturnAddress.Addr
			e.tasks.Go(func() { p.follow(following, address, e.log) })
		}
	}
}

// supplyFor returns the supply of a link, making it on first use.
func (p *proverAS) supplyFor(predecessor uint32, grants *wallet.Wallet) *supply {
	p.mu.Lock()
	defer p.mu.Unlock()
	if i := slices.IndexFunc(p.pools, func(s *supply) bool { return s.Predecessor == predecessor }); i >= 0 {
		return p.pools[i]
	}
	s := &supply{Pool: grants.Pool(wallet.Link{Prover: p.asn, Predecessor: predecessor})}
	p.pools = append(p.pools, s)
	return s
}

// learnTerms takes the terms that were stored with a grant, while the portal has not given any.
// It comes before Reserve, so that no probe leaves before its deadline is known.
func (p *peer) learnTerms(s *supply) {
	terms, ok := s.Terms()
	p.mu.Lock()
	defer p.mu.Unlock()
	if ok && (p.news.terms.ASN == 0 || p.client.Load().Offline() && s == p.pools[0]) {
		p.news.terms = terms
	}
}

// keepReserves does a peer's disk work, so that neither the engine nor a slow
// portal waits for it.
func (e *engine) keepReserves(ctx context.Context, p *peer) {
	problem := logonce.Problem{Log: e.log, Resolved: "grants can be stored again"}
	tick := time.NewTicker(judgeEvery)
	defer tick.Stop()
	for noted := p.heard.Load(); ; {
		var failed error
		if !noted && p.heard.Load() {
			failed = e.wallet.NoteHeard(p.asn)
			noted = failed == nil
		}
		e.wallet.TakeImports(time.Now())
		for _, s := range p.supplies() {
			if err := p.restock(s, time.Now()); err != nil {
				failed = err
			}
		}
		problem.Report(failed)
		select {
		case <-ctx.Done():
			return
		case <-tick.C:
		}
	}
}

// restock drops what has expired, and reserves the tuples that will be needed next.
func (p *peer) restock(s *supply, now time.Time) error {
	s.Expire(p.wallTime(now))
	p.learnTerms(s)
	if !s.stocked.Load() && s.Stock(time.Time{}).Installed > 0 {
		s.stocked.Store(true)
	}
	err := s.Reserve(s.reserve())
	setProblem(&s.diskProblem, err)
	return err
}

// hear applies what a prover's portal has said since the last time.
func (e *engine) hear(p *proverAS) {
	n := p.takeNews()
	p.voids = slices.DeleteFunc(p.voids, func(v void) bool { return v.to < e.now-e.deadline-judgeEvery })
	before := p.terms
	if p.terms = n.terms; before != p.terms && before.ASN != 0 {
		// We may have learnt of the change a poll late, and the provers a heartbeat late.
		n.voids = append(n.voids, void{e.now - pollCalm - e.deadline, e.now + outageMargin, voidNewTerms})
	}
	resample := before.Sampling != p.terms.Sampling
	if resample {
		p.sampled = e.sampledTest(p)
	}
	p.voids = append(p.voids, n.voids...)

	urgent := len(p.voids) > 0
	for h := range p.hops {
		for _, v := range n.voids {
			e.countRetracted(h, v.cause, h.Retract(v.from, v.to))
		}
		if resample {
			h.SetSampling(p.sampled)
		}
		unwatched := slices.Contains(n.unwatched, h.supply.Predecessor)
		h.Online, h.Offline, h.Heard = n.online && !unwatched, n.offline || unwatched, p.heard.Load()
		urgent = urgent || h.Troubled()
	}
	// A prover that was stalled reports its outage only after the trouble has passed.
	if urgent {
		p.troubled = e.now
	}
	p.urgent.Store(p.troubled != 0 && e.now-p.troubled < pollCalm)
}

func (e *engine) countRetracted(h *hop, cause string, n int) {
	if n > 0 {
		e.voided[cause] += uint64(n)
		h.prover.totals.voided += uint64(n)
	}
}

func (e *engine) sampledTest(p *proverAS) *verdict.Test {
	if p.terms.ASN == 0 || p.terms.Sampling == 1 {
		return nil
	}
	return verdict.NewTest(e.cfg.expectedRate*p.terms.Sampling, e.alpha)
}
