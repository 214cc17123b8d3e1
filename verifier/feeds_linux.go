package verifier

import (
	"context"
	"log/slog"
	"reflect"
	"slices"
	"sync"

	"github.com/routeproof/routeproof/internal/bgp/feed"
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
	log     *slog.Logger
	table   *routing.Table
	batches chan routing.Batch
	running []runningFeed
	next    routing.FeedID
	tasks   sync.WaitGroup
}

func newFeeds(log *slog.Logger) *feeds {
	return &feeds{log: log, table: routing.New(), batches: make(chan routing.Batch, 64), next: routing.FirstFeed}
}

// apply ignores what a feed that has since been removed left in the channel.
func (fs *feeds) apply(b routing.Batch) {
	if slices.ContainsFunc(fs.running, func(f runningFeed) bool { return f.owns(b.Feed) }) {
		fs.table.Apply(b)
	}
}

func (fs *feeds) start(ctx context.Context, f *feed.Feed) {
	ctx, cancel := context.WithCancel(ctx)
	done := make(chan struct{})
	fs.running = append(fs.running, runningFeed{f, func() { cancel(); <-done }})
	fs.tasks.Go(func() {
		defer close(done)
		f.Run(ctx)
	})
}

// configure runs the feeds of the configuration. One that has not changed goes on undisturbed.
func (fs *feeds) configure(ctx context.Context, wanted []feed.Config, kernelTable uint32) {
	if fs.running == nil {
		fs.start(ctx, feed.NewKernel(kernelTable, fs.batches, fs.log))
	}
	fs.running = slices.DeleteFunc(fs.running, func(f runningFeed) bool {
		if f.ID == routing.KernelFeed || slices.ContainsFunc(wanted, func(c feed.Config) bool { return reflect.DeepEqual(c, f.Config) }) {
			return false
		}
		f.stop()
		for id := f.ID; f.owns(id); id++ {
			fs.table.Apply(routing.Batch{Feed: id, Begin: true, Sweep: true})
		}
		return true
	})
	for _, c := range wanted {
		if !slices.ContainsFunc(fs.running[1:], func(f runningFeed) bool { return f.Name == c.Name }) {
			fs.start(ctx, feed.New(c, fs.next, fs.batches, fs.log))
			fs.next += feed.IDCount
		}
	}
}

func (fs *feeds) report() []status.Feed {
	all := make([]status.Feed, len(fs.running))
	for i, f := range fs.running {
		since, problem := f.Health()
		s := status.Feed{Name: string(f.Name), Type: string(f.Type), Since: since}
		if problem != nil {
			s.Problem = problem.Error()
		}
		for id := f.ID; f.owns(id); id++ {
			n, refused := fs.table.Routes(id)
			if s.Routes += n; refused {
				s.Problem = "it has more routes or peers than the table holds, so some are missing; filter it on the router"
			}
		}
		s.Up = s.Problem == ""
		all[i] = s
	}
	return all
}
