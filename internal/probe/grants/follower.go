package grants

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
	"github.com/routeproof/routeproof/internal/trust/portal"
)

const (
	// PollCalm is how often a portal is asked at rest, and pollUrgent while something is wrong.
	PollCalm   = 10 * time.Second
	pollUrgent = time.Second
	// FollowEvery is how often to call Follow. Just after a new grant, each call asks the portal.
	FollowEvery = 200 * time.Millisecond
	// patientAfter is how many polls in a row may fail before the portal is asked only at rest.
	patientAfter = 60
	// A pool gets new grants renewBefore its own become unusable, so that it outlasts
	// a portal's absence. A portal that cannot issue the next generation's allows only renewLate.
	renewBefore = time.Hour
	renewLate   = 3 * time.Minute
	// OutageMargin covers a probe's own length, and its way to the prover.
	OutageMargin = protocol.ProbeTimeout
)

// A Clock reads the time of day, and the monotonic time that probes are sent by.
// A follower reads it both before and after it waits for a portal.
type Clock struct {
	Wall      func() time.Time
	Monotonic func() time.Duration
}

// A Follower polls an issuer's portal, and keeps its supplies filled. One goroutine owns it.
type Follower struct {
	issuer       *Issuer
	returnPrefix netip.Prefix
	clock        Clock

	skew, service, renewal logonce.Problem

	way        *way // as last polled
	polled     time.Time
	lead       time.Duration // renewBefore or renewLate
	lastOutage int64
	lastGrant  time.Time
	failures   int
	// unstored are grants that the disk did not take. Asking for others would use up the quota.
	unstored map[*Supply]protocol.Grant
}

// NewFollower returns a follower whose grants send replies to returnAddress.
func NewFollower(issuer *Issuer, returnAddress netip.Addr, clock Clock, log *slog.Logger) *Follower {
	log = log.With("prover", issuer.ASN)
	return &Follower{
		issuer: issuer, returnPrefix: netip.PrefixFrom(returnAddress, returnAddress.BitLen()), clock: clock,
		lead: renewLate, unstored: map[*Supply]protocol.Grant{},
		skew:    logonce.Problem{Log: log, Resolved: "our clock agrees with the portal's again"},
		service: logonce.Problem{Log: log, Resolved: "the portal serves us again"},
		renewal: logonce.Problem{Log: log, Resolved: "our certificate has been renewed"},
	}
}

// Follow polls the portal, if that is due.
func (f *Follower) Follow(ctx context.Context) {
	way := f.issuer.way.Load()
	if way == f.way && f.clock.Wall().Sub(f.polled) < f.interval() {
		return
	}
	f.way, f.polled = way, f.clock.Wall()
	renewErr := way.KeepFresh(ctx)
	err := f.poll(ctx)
	if f.failures++; err == nil {
		f.failures = 0
	}
	if ctx.Err() == nil && !way.Offline() {
		f.service.Report(err)
		f.renewal.Report(renewErr)
	}
	setProblem(&f.issuer.renewProblem, renewErr)
}

func (f *Follower) interval() time.Duration {
	switch {
	case f.clock.Wall().Sub(f.lastGrant) < 2*time.Second:
		return 0
	case f.issuer.Urgent.Load():
		return pollUrgent
	case f.failures >= patientAfter:
		return PollCalm
	}
	for _, s := range f.issuer.Supplies() {
		if stock := s.Stock(time.Time{}); f.runsLow(s) || stock.Lasting > stock.Installed {
			return pollUrgent
		}
	}
	return PollCalm
}

// horizon is how far ahead a pool must have usable grants.
func (f *Follower) horizon() time.Time { return f.issuer.wallTime(f.clock.Wall()).Add(f.lead) }

func (f *Follower) runsLow(s *Supply) bool {
	return s.queued.Load() > 0 && s.Stock(f.horizon()).Lasting < max(s.grantSize(f.way.grantSize)/2, s.reserve())
}

func (f *Follower) poll(ctx context.Context) error {
	asked := f.clock.Monotonic()
	status, err := f.way.Status(ctx)
	if err == nil {
		err = status.Validate(f.issuer.ASN)
	}
	if err != nil {
		for _, s := range f.issuer.Supplies() {
			setProblem(&s.fetchProblem, err)
		}
		return err
	}
	f.publish(status, asked, f.clock.Monotonic())
	f.readClock(status.Info)

	installed := make(map[protocol.GrantID]bool, len(status.Grants))
	for _, g := range status.Grants {
		installed[g.ID] = g.Installed
	}
	for _, s := range f.issuer.Supplies() {
		s.Reconcile(installed, status.Terms)
		var failed error
		if f.runsLow(s) {
			failed = f.fetch(ctx, s, status.Info)
		}
		setProblem(&s.fetchProblem, failed)
		err = cmp.Or(err, failed)
	}
	return err
}

func (f *Follower) readClock(info portal.Info) {
	f.skew.Report(portal.CheckClock(info.Time, f.clock.Wall()))
	f.issuer.ahead.Store(int64(max(0, info.Time.Sub(f.clock.Wall()))))
	if f.lead = renewBefore; info.NextExpires.IsZero() {
		f.lead = renewLate
	}
}

// publish turns the outages' ages into our clock. The portal read its own clock
// some time between asked and answered.
func (f *Follower) publish(status portal.Status, asked, answered time.Duration) {
	n := News{
		Terms: status.Terms, Answered: asked, Stopping: status.Stopping, Online: status.ProversOnline > 0, Offline: status.ProversOnline == 0,
		Unwatched: status.Unwatched[:min(len(status.Unwatched), 1024)],
	}
	ago := func(ms int64) time.Duration { return time.Duration(max(0, min(ms, 1e9))) * time.Millisecond }
	newest := f.lastOutage
	for _, o := range status.Outages[:min(len(status.Outages), 256)] {
		if o.Serial > f.lastOutage {
			n.Outages = append(n.Outages, Outage{asked - ago(o.FromMSAgo) - OutageMargin, answered - ago(o.ToMSAgo) + OutageMargin, o.Cause})
			newest = max(newest, o.Serial)
		}
	}
	f.lastOutage = newest
	f.issuer.tell(n)
}

func (f *Follower) fetch(ctx context.Context, s *Supply, info portal.Info) (err error) {
	g, ok := f.unstored[s]
	if delete(f.unstored, s); !ok {
		if g, err = f.ask(ctx, s, info); err != nil {
			return err
		}
	}
	// A grant that is due for renewal at once would make us ask without end.
	if err = s.Add(g, info.Terms, f.horizon()); errors.Is(err, ErrDisk) {
		f.unstored[s] = g
	} else if err == nil {
		f.lastGrant = f.clock.Wall()
	}
	return err
}

func (f *Follower) ask(ctx context.Context, s *Supply, info portal.Info) (protocol.Grant, error) {
	request := portal.GrantRequest{Predecessor: s.Predecessor, Count: uint32(s.grantSize(f.way.grantSize)), ReturnPrefix: f.returnPrefix}
	if !info.NextExpires.IsZero() {
		if !f.horizon().Before(UsableUntil(info.NextExpires)) {
			return protocol.Grant{}, fmt.Errorf("by our clock, the grants of AS%d would expire at once; check the clock here and there", f.issuer.ASN)
		}
		request.Next = !f.horizon().Add(renewBefore).Before(UsableUntil(info.Expires))
	}
	g, err := f.way.Grant(ctx, request)
	if err == nil {
		err = g.Validate()
	}
	if err == nil && (g.Prover != f.issuer.ASN || g.Predecessor != request.Predecessor || g.ReturnPrefix != request.ReturnPrefix) {
		err = fmt.Errorf("the portal of AS%d issued a grant for another link or return address; tell its operator", f.issuer.ASN)
	}
	return g, err
}
