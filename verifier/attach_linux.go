package verifier

import (
	"context"
	"log/slog"
	"slices"
	"sync/atomic"
	"time"

	"github.com/routeproof/routeproof/bpf"
	"github.com/routeproof/routeproof/internal/ops/config"
	"github.com/routeproof/routeproof/internal/ops/logonce"
	"github.com/routeproof/routeproof/internal/ops/status"
)

// lease is how long the programs go on without the engine. They start no probe in its last second.
const lease = 2 * time.Second

// An attacher keeps the programs on the interfaces of the configuration, as those
// come and go. It runs apart from the engine, since attaching can be slow.
type attacher struct {
	stamper   *bpf.Stamper
	journal   bpf.Journal
	placement atomic.Pointer[bpf.Placement]
	report    atomic.Pointer[[]status.Interface]
}

func names(texts []config.Text) (all []string) {
	for _, text := range texts {
		all = append(all, string(text))
	}
	return all
}

func (c *Config) placement() *bpf.Placement {
	return &bpf.Placement{Inside: names(c.file.Interfaces), Outside: names(c.file.OwnTraffic), Mode: c.file.Attach, Guard: c.usesOptions()}
}

func (c *Config) checkInterfaces() error {
	if err := bpf.RequireOne(names(slices.Concat(c.file.Interfaces, c.file.OwnTraffic))); err != nil && !c.file.WaitForInterfaces {
		return config.Error{Err: err}
	}
	return nil
}

// start fails if an interface refuses. Later, that is only reported.
func (a *attacher) start(cfg *Config, log *slog.Logger) error {
	unpinned := a.stamper.Persist(cfg.pinDir)
	states, err := a.stamper.Sync(*cfg.placement())
	if err == nil {
		err = bpf.Refusal(states)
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
	return bpf.FollowInterfaces(ctx, func() {
		states, err := a.stamper.Sync(*a.placement.Load())
		if problem.Report(err); err == nil {
			a.publish(states)
		}
	})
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
