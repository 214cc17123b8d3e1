package prover

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"time"

	"github.com/routeproof/routeproof/internal/ops/logonce"
	"github.com/routeproof/routeproof/internal/probe/protocol"
	"github.com/routeproof/routeproof/internal/sys/clock"
	"github.com/routeproof/routeproof/internal/trust/portal"
	"github.com/routeproof/routeproof/prover/internal/grantstore"
)

const (
	retryEvery  = time.Second
	expireEvery = time.Minute
	// restartTime is how long a restart may take and still count as our own outage.
	restartTime = 5 * time.Second
	// installWait is how long a heartbeat waits for an installation that it could report.
	installWait = 500 * time.Millisecond
	// leaveWait is how long a prover that stops waits for the portal to hear of it.
	leaveWait = 500 * time.Millisecond
)

// A position is a cursor in one portal database.
type position struct {
	epoch  string
	cursor int64
}

// A feed brings grants from the portal to the keyring. Polling and installing
// are separate, so that heartbeats go on while a large table is built.
type feed struct {
	*prover
	arrived, done chan struct{}
	store         *grantstore.Store // install's

	mu        sync.Mutex
	waiting   []protocol.Grant
	received  position
	complete  bool // waiting ends at the portal's newest grant
	installed position
	ready     bool // the keyring has once caught up with the portal
	terms     grantstore.Terms
	// ahead is how far our clock is ahead of the portal's, if it is. Grants expire by the earlier.
	ahead time.Duration
}

// newFeed begins with the grants of the last run, since verifiers go on using them while the portal is down.
func newFeed(p *prover) *feed {
	f := &feed{prover: p, arrived: make(chan struct{}, 1), done: make(chan struct{}, 1)}
	var err error
	if f.store, f.terms, f.waiting, err = grantstore.Open(p.cfg.stateDir, p.cfg.asn); err != nil {
		p.log.Warn(err.Error())
	}
	if len(f.waiting) > 0 {
		f.applyTerms(f.terms)
		clock.Wake(f.arrived)
	}
	return f
}

func (f *feed) applyTerms(terms grantstore.Terms) {
	f.replyDelay.Store(int64(terms.ReplyDelay()))
	f.extractor.SetSampling(terms.Sampling, terms.SampleKey)
}

func (f *feed) poll(ctx context.Context) {
	problem := logonce.Problem{Log: f.log, Resolved: "the portal answers again"}
	renewal := logonce.Problem{Log: f.log, Resolved: "our certificate has been renewed"}
	skew := logonce.Problem{Log: f.log, Resolved: "our clock agrees with the portal's again"}
	outdated := logonce.Problem{Log: f.log, Resolved: "the portal serves every predecessor that we answer for"}
	defer f.leave(ctx)
	// From when probes may have been missed: an earlier run took its waiting replies
	// with it, nothing answered in between, and this one lacks its grants yet.
	since := clock.Now() - restartTime - time.Duration(f.replyDelay.Load())
	for ctx.Err() == nil {
		renewal.Report(f.portal.Load().KeepFresh(ctx))
		ingress := f.ingress.Load()
		f.mu.Lock()
		request := portal.FeedRequest{Epoch: f.received.epoch, Received: f.received.cursor, Neighbors: ingress.neighbors, BehindBorder: ingress.anyNeighbor, Runs: true}
		if f.installed.epoch == f.received.epoch {
			request.Installed = f.installed.cursor
		}
		ready := f.ready
		f.mu.Unlock()

		now := clock.Now()
		if since != 0 {
			f.outages.add(portal.Starting, since, now)
			if since = now; ready {
				since = 0
			}
		}
		request.Outages = f.outages.take(now)
		answer, err := f.portal.Load().Feed(ctx, request)
		if err == nil {
			skew.Report(portal.CheckClock(answer.Time, time.Now()))
			outdated.Report(checkBehindBorder(request, answer))
			err = f.accept(answer)
		}
		if ctx.Err() != nil {
			return
		}
		if err == nil && ready && request.Installed == request.Received {
			f.fed.Store(int64(clock.Now()))
		}
		if problem.Report(err); err != nil {
			f.outages.restore()
			clock.Sleep(ctx, retryEvery)
		} else if !answer.More && (position{answer.Epoch, answer.Cursor} != position{request.Epoch, request.Received} || len(answer.Grants) > 0 || !ready) {
			select {
			case <-f.done:
			default:
			}
			clock.Wake(f.arrived)
			clock.Pause(ctx, installWait, f.done)
		}
	}
}

// leave lets verifiers know at once that the silence to come is ours.
func (f *feed) leave(ctx context.Context) {
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), leaveWait)
	defer cancel()
	_ = f.portal.Load().Leave(ctx) // the portal also notices that we have hung up
}

func checkBehindBorder(request portal.FeedRequest, answer portal.Feed) error {
	if request.BehindBorder && !answer.BehindBorder {
		return errors.New("the portal is too old to know a prover behind the border, and serves only the neighbours that [[ingress]] names; upgrade it, or give each upstream as a neighbor")
	}
	return nil
}

func (f *feed) accept(answer portal.Feed) error {
	err := answer.Validate(f.cfg.asn)
	for _, g := range answer.Grants {
		if err == nil {
			err = g.Validate()
		}
	}
	if err != nil {
		return err
	}
	terms := grantstore.Terms{Terms: answer.Terms, Epoch: answer.Epoch, SampleKey: answer.SampleKey}
	f.applyTerms(terms)
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.terms = terms; !answer.Time.IsZero() {
		f.ahead = max(0, time.Since(answer.Time))
	}
	f.waiting = append(f.waiting, answer.Grants...)
	f.received, f.complete = position{answer.Epoch, answer.Cursor}, !answer.More
	return nil
}

func (f *feed) install(ctx context.Context) {
	problem := logonce.Problem{Log: f.log, Resolved: "grants are installed again"}
	disk := logonce.Problem{Log: f.log, Resolved: "grants can be stored again"}
	for wait := expireEvery; clock.Pause(ctx, wait, f.arrived); {
		f.mu.Lock()
		grants, upTo, complete, terms, now := f.waiting, f.received, f.complete, f.terms, time.Now().Add(-f.ahead)
		f.mu.Unlock()

		wait = expireEvery
		if err := f.keyring.Install(grants, now); err != nil {
			problem.Report(fmt.Errorf("install grants: %w", err))
			wait = 10 * retryEvery
			continue
		}
		problem.Report(nil)
		disk.Report(f.store.Keep(terms, grants, now))

		f.mu.Lock()
		f.waiting, f.installed = append([]protocol.Grant(nil), f.waiting[len(grants):]...), upTo
		if complete && !f.ready {
			f.ready = true
			f.log.Info("ready", "asn", f.cfg.asn, "secrets", f.keyring.Len())
		}
		f.mu.Unlock()
		clock.Wake(f.done)
	}
}
