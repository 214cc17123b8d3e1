package verifier

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net/netip"
	"time"

	"github.com/routeproof/routeproof/internal/ops/logonce"
	"github.com/routeproof/routeproof/internal/probe/protocol"
	"github.com/routeproof/routeproof/internal/sys/clock"
	"github.com/routeproof/routeproof/internal/trust/portal"
	"github.com/routeproof/routeproof/verifier/internal/wallet"
)

const (
	// How often a portal is asked: at rest, while something is wrong, and just after a new grant.
	pollCalm   = 10 * time.Second
	pollUrgent = time.Second
	pollFresh  = 200 * time.Millisecond
	// patientAfter is how many polls in a row may fail before the portal is asked only at rest.
	patientAfter = 60
	// A pool gets new grants renewBefore its own become unusable, so that it outlasts
	// a portal's absence. A portal that cannot issue the next generation's allows only renewLate.
	renewBefore = time.Hour
	renewLate   = 3 * time.Minute
	// outageMargin covers a probe's own length, and its way to the prover.
	outageMargin = protocol.ProbeTimeout
)

// A source is what a follower needs of a portal.Client.
type source interface {
	Status(context.Context) (portal.Status, error)
	Grant(context.Context, portal.GrantRequest) (protocol.Grant, error)
}

// follower is the state of a peer's goroutine.
type follower struct {
	*peer
	returnPrefix netip.Prefix
	now          func() time.Time
	skew         logonce.Problem

	lead       time.Duration // renewBefore or renewLate
	lastOutage int64
	lastGrant  time.Time
	failures   int
	// unstored are grants that the disk did not take. Asking for others would use up the quota.
	unstored map[*supply]protocol.Grant
}

func newFollower(p *peer, returnAddress netip.Addr, now func() time.Time, log *slog.Logger) *follower {
	return &follower{
		peer: p, returnPrefix: netip.PrefixFrom(returnAddress, returnAddress.BitLen()), now: now, lead: renewLate,
		skew: logonce.Problem{Log: log, Resolved: "our clock agrees with the portal's again"}, unstored: map[*supply]protocol.Grant{},
	}
}

func (p *peer) follow(ctx context.Context, returnAddress netip.Addr, log *slog.Logger) {
	defer func() { p.client.Load().Close() }()
	log = log.With("prover", p.asn)
	f := newFollower(p, returnAddress, time.Now, log)
	problem := logonce.Problem{Log: log, Resolved: "the portal serves us again"}
	renewal := logonce.Problem{Log: log, Resolved: "our certificate has been renewed"}
	tick := time.NewTicker(pollFresh)
	defer tick.Stop()
	var polled time.Time
	for client := (*portal.Client)(nil); ctx.Err() == nil; {
		if current := p.client.Load(); current != client || time.Since(polled) >= f.interval() {
			client, polled = current, time.Now()
			renewErr := client.KeepFresh(ctx)
			if err := f.poll(ctx, client); ctx.Err() == nil && !client.Offline() {
				problem.Report(err)
				renewal.Report(renewErr)
			}
			setProblem(&p.renewProblem, renewErr)
		}
		select {
		case <-ctx.Done():
		case <-tick.C:
		}
	}
}

func (f *follower) interval() time.Duration {
	switch {
	case f.now().Sub(f.lastGrant) < 2*time.Second:
		return 0
	case f.urgent.Load():
		return pollUrgent
	case f.failures >= patientAfter:
		return pollCalm
	}
	for _, s := range f.supplies() {
		if stock := s.Stock(time.Time{}); f.runsLow(s) || stock.Lasting > stock.Installed {
			return pollUrgent
		}
	}
	return pollCalm
}

// horizon is how far ahead a pool must have usable grants.
func (f *follower) horizon() time.Time { return f.wallTime(f.now()).Add(f.lead) }

func (f *follower) runsLow(s *supply) bool {
	return s.queued.Load() > 0 && s.Stock(f.horizon()).Lasting < max(s.grantSize(f.grantSize.Load())/2, s.reserve())
}

func (f *follower) poll(ctx context.Context, from source) (err error) {
	defer func() {
		if f.failures++; err == nil {
			f.failures = 0
		}
	}()
	asked := clock.Now()
	status, err := from.Status(ctx)
	if err == nil {
		err = status.Validate(f.asn)
	}
	if err != nil {
		f.mu.Lock()
		f.news.online, f.news.offline, f.news.unwatched = false, false, nil
		f.mu.Unlock()
		for _, s := range f.supplies() {
			setProblem(&s.fetchProblem, err)
		}
		return err
	}
	f.publish(status, asked, clock.Now())
	f.readClock(status.Info)

	installed := make(map[protocol.GrantID]bool, len(status.Grants))
	for _, g := range status.Grants {
		installed[g.ID] = g.Installed
	}
	for _, s := range f.supplies() {
		s.Reconcile(installed, status.Terms)
		var failed error
		if f.runsLow(s) {
			failed = f.fetch(ctx, from, s, status.Info)
		}
		setProblem(&s.fetchProblem, failed)
		err = cmp.Or(err, failed)
	}
	return err
}

func (f *follower) readClock(info portal.Info) {
	f.skew.Report(portal.CheckClock(info.Time, f.now()))
	f.ahead.Store(int64(max(0, info.Time.Sub(f.now()))))
	if f.lead = renewBefore; info.NextExpires.IsZero() {
		f.lead = renewLate
	}
}

// publish turns the outages' ages into our clock. The portal read its own clock
// some time between asked and answered.
func (f *follower) publish(status portal.Status, asked, answered time.Duration) {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.news.terms, f.news.online, f.news.offline = status.Terms, status.ProversOnline > 0, status.ProversOnline == 0
	f.news.unwatched = status.Unwatched[:min(len(status.Unwatched), 1024)]
	ago := func(ms int64) time.Duration { return time.Duration(max(0, min(ms, 1e9))) * time.Millisecond }
	newest := f.lastOutage
	for _, o := range status.Outages[:min(len(status.Outages), 256)] {
		if o.Serial > f.lastOutage {
			f.news.voids = append(f.news.voids, void{asked - ago(o.FromMSAgo) - outageMargin, answered - ago(o.ToMSAgo) + outageMargin, proverCause(o.Cause)})
			newest = max(newest, o.Serial)
		}
	}
	f.lastOutage = newest
}

func (f *follower) fetch(ctx context.Context, from source, s *supply, info portal.Info) (err error) {
	g, ok := f.unstored[s]
	if delete(f.unstored, s); !ok {
		if g, err = f.ask(ctx, from, s, info); err != nil {
			return err
		}
	}
	// A grant that is due for renewal at once would make us ask without end.
	if err = s.Add(g, info.Terms, f.horizon()); errors.Is(err, wallet.ErrDisk) {
		f.unstored[s] = g
	} else if err == nil {
		f.lastGrant = f.now()
	}
	return err
}

func (f *follower) ask(ctx context.Context, from source, s *supply, info portal.Info) (protocol.Grant, error) {
	request := portal.GrantRequest{Predecessor: s.Predecessor, Count: uint32(s.grantSize(f.grantSize.Load())), ReturnPrefix: f.returnPrefix}
	if !info.NextExpires.IsZero() {
		if !f.horizon().Before(wallet.UsableUntil(info.NextExpires)) {
			return protocol.Grant{}, fmt.Errorf("by our clock, the grants of AS%d would expire at once; check the clock here and there", f.asn)
		}
		request.Next = !f.horizon().Add(renewBefore).Before(wallet.UsableUntil(info.Expires))
	}
	g, err := from.Grant(ctx, request)
	if err == nil {
		err = g.Validate()
	}
	if err == nil && (g.Prover != f.asn || g.Predecessor != request.Predecessor || g.ReturnPrefix != request.ReturnPrefix) {
		err = fmt.Errorf("the portal of AS%d issued a grant for another link or return address; tell its operator", f.asn)
	}
	return g, err
}
