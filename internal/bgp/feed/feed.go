package feed

import (
	"context"
	"errors"
	"log/slog"
	"slices"
	"sync"
	"time"

	"github.com/routeproof/routeproof/internal/bgp/rib"
	"github.com/routeproof/routeproof/internal/bgp/routing"
	"github.com/routeproof/routeproof/internal/ops/logonce"
	"github.com/routeproof/routeproof/internal/sys/clock"
)

const (
	// batchSize is how many events gather before they are passed on.
	batchSize  = 512
	retryEvery = 2 * time.Second
)

// A Feed runs one source of routes, and knows its health.
type Feed struct {
	Config
	// ID is the first of the IDCount that the feed uses in the table.
	ID    routing.FeedID
	out   chan<- routing.Batch
	tap   func(Update)
	table uint32 // for the kernel's feed

	mu      sync.Mutex
	problem error
	heard   bool // report has been called
	since   time.Time
	trouble logonce.Problem
}

// IDCount is how many table IDs to set aside for a feed: one for each BMP router.
const IDCount = 16

// New returns a feed that is down until it runs.
func New(c Config, id routing.FeedID, out chan<- routing.Batch, log *slog.Logger) *Feed {
	return &Feed{
		Config: c, ID: id, out: out, problem: errors.New("it has not come up yet"), since: time.Now(),
		trouble: logonce.Problem{Log: log.With("feed", string(c.Name)), Resolved: "the feed is up"},
	}
}

// Health returns since when the feed has been up or down, and why it is down.
func (f *Feed) Health() (since time.Time, problem error) {
	f.mu.Lock()
	defer f.mu.Unlock()
	return f.since, f.problem
}

func (f *Feed) report(problem error) {
	f.mu.Lock()
	defer f.mu.Unlock()
	if (problem == nil) != (f.problem == nil) {
		f.since = time.Now()
	}
	if problem == nil && !f.heard && f.Type != "kernel" {
		f.trouble.Log.Info(f.trouble.Resolved)
	}
	f.problem, f.heard = problem, true
	f.trouble.Report(problem)
}

func (f *Feed) send(ctx context.Context, b routing.Batch) {
	select {
	case f.out <- b:
	case <-ctx.Done():
	}
}

// pass sends the events that matter to the verifier: those of the router's own
// main table, not a VRF's and not what it advertises.
func (f *Feed) pass(ctx context.Context, id routing.FeedID, d *rib.Decoder) {
	if f.tap != nil {
		f.passToTap(id, d)
		return
	}
	events := slices.DeleteFunc(d.Events, func(e rib.Event) bool { return e.Peer.Instance != 0 || e.Peer.View == rib.Sent })
	if d.Events = nil; len(events) > 0 {
		f.send(ctx, routing.Batch{Feed: id, Events: events})
	}
}

// forget withdraws all that a source has said. A path that nobody keeps up to
// date would get an innocent network blamed.
func (f *Feed) forget(ctx context.Context, id routing.FeedID) {
	if f.tap != nil {
		f.tap(Update{Source: id, Gone: true})
		return
	}
	f.send(ctx, routing.Batch{Feed: id, Begin: true, Sweep: true})
}

// retry runs attempt again and again, until ctx ends.
func (f *Feed) retry(ctx context.Context, attempt func(context.Context) error) {
	for {
		err := attempt(ctx)
		if ctx.Err() != nil {
			return
		}
		f.report(err)
		if !clock.Sleep(ctx, retryEvery) {
			return
		}
	}
}
