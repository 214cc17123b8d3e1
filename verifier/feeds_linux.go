package verifier

import (
	"context"
	"reflect"
	"slices"

	"github.com/routeproof/routeproof/internal/bgp/feed"
	"github.com/routeproof/routeproof/internal/bgp/rib"
	"github.com/routeproof/routeproof/internal/bgp/routing"
	"github.com/routeproof/routeproof/internal/ops/status"
)

type runningFeed struct {
	*feed.Feed
	stop func() // returns once it has stopped
}

// owns reports whether a table ID is this feed's.
func (f runningFeed) owns(id routing.FeedID) bool {
	return id == f.ID || f.ID >= routing.FirstFeed && id > f.ID && id < f.ID+feed.IDCount
}

// feeds are the sources of the table. The first is the kernel.
type feeds struct {
	running []runningFeed
	batches chan routing.Batch
	next    routing.FeedID
}

// apply ignores what a feed that has since been removed left in the channel.
func (fs *feeds) apply(table *routing.Table, b routing.Batch) {
	if slices.ContainsFunc(fs.running, func(f runningFeed) bool { return f.owns(b.Feed) }) {
		table.Apply(b)
	}
}

func (e *engine) startFeed(ctx context.Context, f *feed.Feed) {
	ctx, cancel := context.WithCancel(ctx)
	done := make(chan struct{})
	e.feeds.running = append(e.feeds.running, runningFeed{f, func() { cancel(); <-done }})
	e.tasks.Go(func() {
		defer close(done)
		f.Run(ctx)
	})
}

// syncFeeds runs the feeds of the configuration. One that has not changed goes on undisturbed.
func (e *engine) syncFeeds(ctx context.Context) {
	fs, wanted := &e.feeds, e.cfg.file.Feeds
	if fs.running == nil {
		e.startFeed(ctx, feed.NewKernel(e.cfg.file.KernelTable, fs.batches, e.log))
	}
	fs.running = slices.DeleteFunc(fs.running, func(f runningFeed) bool {
		if f.ID == routing.KernelFeed || slices.ContainsFunc(wanted, func(c feed.Config) bool { return reflect.DeepEqual(c, f.Config) }) {
			return false
		}
		f.stop()
		for id := f.ID; f.owns(id); id++ {
			e.table.Apply(routing.Batch{Feed: id, Begin: true, Sweep: true})
		}
		return true
	})
	for _, c := range wanted {
		if !slices.ContainsFunc(fs.running[1:], func(f runningFeed) bool { return f.Name == c.Name }) {
			e.startFeed(ctx, feed.New(c, fs.next, fs.batches, e.log))
			fs.next += feed.IDCount
		}
	}

	static := routing.Batch{Feed: routing.StaticFeed, Begin: true, Sweep: true}
	for _, r := range e.cfg.routes {
		static.Events = append(static.Events, rib.Event{Prefix: r.prefix, NextHop: r.nextHop, Path: rib.Path("").Add(rib.Sequence, r.path...)})
	}
	e.table.Apply(static)
}

func (fs *feeds) report(table *routing.Table) []status.Feed {
	all := make([]status.Feed, len(fs.running))
	for i, f := range fs.running {
		since, problem := f.Health()
		s := status.Feed{Name: string(f.Name), Type: string(f.Type), Since: since}
		if problem != nil {
			s.Problem = problem.Error()
		}
		for id := f.ID; f.owns(id); id++ {
			n, refused := table.Routes(id)
			if s.Routes += n; refused {
				s.Problem = "it has more routes or peers than the table holds, so some are missing; filter it on the router"
			}
		}
		s.Up = s.Problem == ""
		all[i] = s
	}
	return all
}
