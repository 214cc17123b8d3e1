package verifier

import (
	"context"
	"log/slog"
	"net/netip"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/routeproof/routeproof/bpf"
	"github.com/routeproof/routeproof/internal/ops/config"
	"github.com/routeproof/routeproof/internal/ops/logonce"
	"github.com/routeproof/routeproof/internal/ops/status"
	"github.com/routeproof/routeproof/internal/probe/engine"
	"github.com/routeproof/routeproof/internal/sys/clock"
)

// lease is how long the programs go on without the engine. They start no probe in its last second.
const lease = 2 * time.Second

// firstUplinkWait is how long after its start a verifier waits for an uplink before it probes.
const firstUplinkWait = time.Second

// An attacher keeps the programs on the interfaces of the configuration, as those
// come and go. It runs apart from the engine, since attaching can be slow.
type attacher struct {
	stamper *bpf.Stamper
	replies netip.Addr // where they arrive
	journal bpf.Journal
	queues  queueWatch
	// inherited are the last run's uplinks, which keep their program until the kernel's routes have been read.
	inherited []string
	placement atomic.Pointer[bpf.Placement]
	links     atomic.Pointer[engine.Links]
	moved     chan struct{} // the placement has changed
	syncing   sync.Mutex
	report    atomic.Pointer[[]status.Interface]
}

func names(texts []config.Text) (all []string) {
	for _, text := range texts {
		all = append(all, string(text))
	}
	return all
}

// place says where the programs belong. uplinks are those that the kernel's routes use.
func (a *attacher) place(c *Config, uplinks []string) {
	if len(c.file.Uplinks) > 0 {
		uplinks = names(c.file.Uplinks)
	} else {
		uplinks = slices.Compact(slices.Sorted(slices.Values(slices.Concat(uplinks, a.inherited))))
	}
	a.placement.Store(&bpf.Placement{Inside: names(c.file.Interfaces), Outside: names(c.file.OwnTraffic), Uplinks: uplinks, Mode: c.file.Attach, Guard: c.usesOptions()})
	clock.Wake(a.moved)
}

func (c *Config) checkInterfaces() error {
	if err := bpf.RequireOne(names(slices.Concat(c.file.Interfaces, c.file.OwnTraffic))); err != nil && !c.file.WaitForInterfaces {
		return config.Error{Err: err}
	}
	return nil
}

// start fails if an interface refuses. Later, and for an uplink, that is only reported.
func (a *attacher) start(cfg *Config, log *slog.Logger) error {
	left, _ := bpf.Attached(cfg.pinDir) // without them, the uplinks are attached anew
	for _, at := range left {
		if at.Traffic == bpf.Leaving {
			a.inherited = append(a.inherited, at.Interface)
		}
	}
	unpinned := a.stamper.Persist(cfg.pinDir)
	a.place(cfg, nil)
	states, err := a.stamper.Sync(*a.placement.Load())
	if err == nil {
		err = bpf.Refusal(slices.DeleteFunc(slices.Clone(states), func(s bpf.Attachment) bool { return s.Traffic == bpf.Leaving }))
	}
	if err != nil {
		return err
	}
	if a.journal.Log = log; unpinned != nil {
		log.Warn(unpinned.Error() + "; until then a restart attaches anew, which bounces some links")
	}
	a.publish(states)
	return nil
}

func (a *attacher) follow(ctx context.Context) error {
	problem := logonce.Problem{Log: a.journal.Log, Resolved: "the interfaces can be listed again"}
	attach := func() {
		a.syncing.Lock()
		defer a.syncing.Unlock()
		placement := a.placement.Load()
		states, err := a.stamper.Sync(*placement)
		var links *engine.Links
		if err == nil {
			a.publish(states)
			links, err = readLinks(&a.queues, states, placement.Inside, a.replies)
		}
		if problem.Report(err); err == nil {
			a.links.Store(links)
		}
	}
	group, ctx := errgroup.WithContext(ctx)
	group.Go(func() error { return bpf.FollowInterfaces(ctx, attach) })
	for clock.Pause(ctx, time.Hour, a.moved) {
		attach()
	}
	return group.Wait()
}

// hasUplink reports whether the egress program has been attached to one, or has failed to be.
func (a *attacher) hasUplink() bool {
	return slices.ContainsFunc(*a.report.Load(), func(i status.Interface) bool { return i.Traffic == bpf.Leaving })
}

func (a *attacher) publish(states []bpf.Attachment) {
	a.journal.Note(states)
	report := make([]status.Interface, len(states))
	for i, s := range states {
		if report[i] = (status.Interface{Name: s.Interface, Traffic: s.Traffic}); s.Err != nil {
			report[i].Problem = s.Err.Error()
		} else {
			report[i].Mode = s.Mode.String()
		}
	}
	a.report.Store(&report)
}
