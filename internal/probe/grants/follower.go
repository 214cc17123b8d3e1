package grants

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net/netip"
	"sync/atomic"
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
	// While something is wrong, a poll is given up after hurryPoll, and a request that changes
	// something after hurryChange. So is a poll after a few failures, in case the portal is just slow.
	hurryPoll, hurryChange = 2 * time.Second, 4 * time.Second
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
	// Sleep waits, and reports whether the context has outlasted that. Watch needs it.
	// Without it, Follow gives up on no request.
	Sleep func(context.Context, time.Duration) bool
}

// A Follower polls an issuer's portal, and keeps its supplies filled. One goroutine
// calls Follow, and another may call Watch.
type Follower struct {
	issuer       *Issuer
	returnPrefix netip.Prefix
	clock        Clock

	skew, service, renewal logonce.Problem

	way           *way          // as last polled
	polled, began time.Duration // by the monotonic clock; began is when this run did, or was resumed
	resume        resumeDetector
	lead          time.Duration // renewBefore or renewLate
	lastOutage    int64
	eagerUntil    time.Duration // until when a new grant is asked after at each call
	failures      int
	// unstored are grants that the disk did not take. Asking for others would use up the quota.
	unstored map[*Supply]protocol.Grant
	// polledFor are the supplies whose need a poll has seen.
	polledFor map[*Supply]bool

	// watchable signals a poll after which the portal can be watched, and stale asks for a poll.
	watchable chan struct{}
	stale     atomic.Bool
}

// NewFollower returns a follower whose grants send replies to returnAddress.
func NewFollower(issuer *Issuer, returnAddress netip.Addr, clock Clock, log *slog.Logger) *Follower {
	log = log.With("prover", issuer.ASN)
	return &Follower{
		issuer: issuer, returnPrefix: netip.PrefixFrom(returnAddress, returnAddress.BitLen()), clock: clock,
		lead: renewLate, unstored: map[*Supply]protocol.Grant{}, polledFor: map[*Supply]bool{},
		began: clock.Monotonic(), watchable: make(chan struct{}, 1),
		skew:    logonce.Problem{Log: log, Resolved: "our clock agrees with the portal's again"},
		service: logonce.Problem{Log: log, Resolved: "the portal serves us again"},
		renewal: logonce.Problem{Log: log, Resolved: "our certificate has been renewed"},
	}
}

// Follow polls the portal, if that is due. It waits for nothing but the portal.
func (f *Follower) Follow(ctx context.Context) {
	now := f.clock.Monotonic()
	defer func() { f.resume.rest(f.clock) }()
	if f.resume.woke(f.clock) {
		f.startAfresh()
	}
	way, first := f.issuer.way.Load(), f.way == nil
	if stale := f.stale.Swap(false); !stale && way == f.way && now-f.polled < f.interval(now)-FollowEvery/2 {
		return
	}
	f.way, f.polled = way, now
	renewing, done := f.hurry(ctx, hurryChange, first)
	renewErr := way.KeepFresh(renewing)
	done()
	err := f.poll(ctx, first)
	if f.failures++; err == nil {
		f.failures = 0
	}
	if ctx.Err() == nil && !way.Offline() {
		f.service.Report(err)
		f.renewal.Report(renewErr)
	}
	setProblem(&f.issuer.renewProblem, renewErr)
}

// hurry ends a request that has taken longer than patience, as soon as a verdict may depend
// on the next one. On the first poll, the use of the inherited grants always does.
func (f *Follower) hurry(ctx context.Context, patience time.Duration, first bool) (_ context.Context, done func()) {
	if f.clock.Sleep == nil {
		return ctx, func() {}
	}
	ctx, cancel := context.WithCancelCause(ctx)
	go func() {
		for f.clock.Sleep(ctx, patience) && !first && !f.issuer.Urgent.Load() {
			patience = FollowEvery
		}
		cancel(context.DeadlineExceeded)
	}()
	return ctx, func() { cancel(nil) }
}

// startAfresh gives up the grants, and the probes since the portal last answered.
func (f *Follower) startAfresh() {
	f.began = f.clock.Monotonic()
	for _, s := range f.issuer.Supplies() {
		s.disown()
	}
	clear(f.unstored)
	clear(f.polledFor)
	f.issuer.excuse(MaybeReused, f.began)
}

func (f *Follower) interval(now time.Duration) time.Duration {
	interval := PollCalm
	if f.issuer.health().Stopping {
		interval = pollUrgent // it may be restarting
	}
	for _, s := range f.issuer.Supplies() {
		if s.queued.Load() > 0 && !f.polledFor[s] {
			return 0
		}
		if stock := s.Stock(time.Time{}); f.runsLow(s) || stock.Lasting > stock.Installed {
			interval = pollUrgent
		}
	}
	switch {
	case now < f.eagerUntil:
		return 0
	case f.issuer.Urgent.Load():
		return pollUrgent
	case f.failures >= patientAfter:
		return PollCalm
	case f.failures > 0: // so that its return is not missed, nor the last words that may follow
		return min(interval, 2*pollUrgent)
	}
	return interval
}

// horizon is how far ahead a pool must have usable grants.
func (f *Follower) horizon() time.Time { return f.issuer.wallTime(f.clock.Wall()).Add(f.lead) }

func (f *Follower) uptime() time.Duration { return f.clock.Monotonic() - f.began }

func (f *Follower) grantSize(s *Supply) int {
	_, inherited := s.inheritance(f.horizon())
	return s.grantSize(f.way.grantSize, f.uptime(), inherited)
}

func (f *Follower) runsLow(s *Supply) bool {
	return s.queued.Load() > 0 && s.Stock(f.horizon()).Lasting < max(f.grantSize(s)/2, s.reserve())
}

// restartsTooOften reports that this run must last longer before it gets a grant.
func (f *Follower) restartsTooOften(s *Supply) bool {
	inherited, _ := s.inheritance(f.horizon())
	return f.uptime() < time.Duration(inherited-freeRestarts)*restartDelay
}

func (f *Follower) poll(ctx context.Context, first bool) error {
	status, err := f.status(ctx, first)
	installed := make(map[protocol.GrantID]bool, len(status.Grants))
	for _, g := range status.Grants {
		installed[g.ID] = g.Installed
	}
	problem := err
	for _, s := range f.issuer.Supplies() {
		f.polledFor[s] = s.queued.Load() > 0
		failed, waiting := err, false
		if err == nil {
			s.Reconcile(installed, status.Terms)
			if waiting = f.restartsTooOften(s); !waiting && f.runsLow(s) {
				failed = f.fetch(ctx, s, status.Info)
			}
		}
		if setProblem(&s.fetchProblem, failed); failed != nil || waiting {
			s.unserved.Store(true)
		}
		problem = cmp.Or(problem, failed)
	}
	return problem
}

// status asks the portal, and passes on all that does not concern a supply.
func (f *Follower) status(ctx context.Context, first bool) (portal.Status, error) {
	patience := hurryPoll
	if f.failures >= 3 {
		patience = hurryChange
	}
	ctx, done := f.hurry(ctx, patience, first)
	defer done()
	asked := f.clock.Monotonic()
	status, err := f.way.Status(ctx)
	if err == nil {
		err = status.Validate(f.issuer.ASN)
	}
	if err != nil {
		return status, err
	}
	answered := f.clock.Monotonic()
	if f.resume.leapt(status.Time, asked, answered) {
		f.startAfresh()
	}
	f.publish(status, asked, answered)
	if f.readClock(status.Info); status.Watchable && !status.Stopping {
		select {
		case f.watchable <- struct{}{}:
		default:
		}
	}
	return status, nil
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
		Runs: status.Runs, Unwatched: status.Unwatched[:min(len(status.Unwatched), maxUnwatched)],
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
		f.eagerUntil = f.clock.Monotonic() + 2*time.Second
	}
	return err
}

func (f *Follower) ask(ctx context.Context, s *Supply, info portal.Info) (protocol.Grant, error) {
	request := portal.GrantRequest{Predecessor: s.Predecessor, Count: uint32(f.grantSize(s)), ReturnPrefix: f.returnPrefix}
	if !info.NextExpires.IsZero() {
		if !f.horizon().Before(UsableUntil(info.NextExpires)) {
			return protocol.Grant{}, fmt.Errorf("by our clock, the grants of AS%d would expire at once; check the clock here and there", f.issuer.ASN)
		}
		request.Next = !f.horizon().Add(renewBefore).Before(UsableUntil(info.Expires))
	}
	ctx, done := f.hurry(ctx, hurryChange, false)
	defer done()
	g, err := f.way.Grant(ctx, request)
	if err == nil {
		err = g.Validate()
	}
	if err == nil && (g.Prover != f.issuer.ASN || g.Predecessor != request.Predecessor || g.ReturnPrefix != request.ReturnPrefix) {
		err = fmt.Errorf("the portal of AS%d issued a grant for another link or return address; tell its operator", f.issuer.ASN)
	}
	return g, err
}
