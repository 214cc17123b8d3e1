package sixpack

import (
	"context"
	"fmt"
	"log/slog"
	"sync/atomic"
	"time"

	"github.com/routeproof/routeproof/internal/exchange/server"
	"github.com/routeproof/routeproof/internal/exchange/wire"
	"github.com/routeproof/routeproof/internal/ops/logonce"
	"github.com/routeproof/routeproof/internal/sys/clock"
)

// A loadWatcher keeps server 1's classes of port load current.
type loadWatcher struct {
	server   *server.Server
	cfg      atomic.Pointer[ServerConfig]
	reloaded chan struct{}

	fresh      atomic.Bool
	unmeasured atomic.Int64

	problem logonce.Problem
	grades  map[string]uint8
	read    time.Time
}

func newLoadWatcher(s *server.Server, cfg *ServerConfig, log *slog.Logger) *loadWatcher {
	w := &loadWatcher{server: s, reloaded: make(chan struct{}, 1), problem: logonce.Problem{Log: log, Resolved: "port load is read again"}}
	w.cfg.Store(cfg)
	return w
}

func (w *loadWatcher) reload(cfg *ServerConfig) {
	w.cfg.Store(cfg)
	clock.Wake(w.reloaded)
}

func (w *loadWatcher) run(ctx context.Context) {
	for ctx.Err() == nil {
		var due <-chan time.Time
		if cfg := w.cfg.Load(); cfg.load == nil {
			w.server.SetHeadroom(nil, false)
		} else {
			due = time.After(cfg.load.interval)
			w.poll(ctx, cfg.load, cfg.settings.Roster)
		}
		select {
		case <-ctx.Done():
		case <-w.reloaded:
		case <-due:
		}
	}
}

func (w *loadWatcher) poll(ctx context.Context, cfg *loadConfig, roster wire.Roster) {
	loads, err := cfg.source.Read(ctx)
	if ctx.Err() != nil {
		return
	}
	switch w.fresh.Store(err == nil); {
	case err == nil:
		w.grades, w.read = loads.Grade(w.grades), time.Now()
		if n := unmeasured(roster, loads); n > 0 {
			err = fmt.Errorf("port load has no figure for %d members, whose ports count as full; check that it uses their names", n)
		}
	case time.Since(w.read) > cfg.maxAge:
		w.grades, err = nil, fmt.Errorf("no port load, so members choose by rank alone: %w", err)
	default:
		err = fmt.Errorf("no new port load, so the last stays in force until max_age: %w", err)
	}
	w.problem.Report(err)
	w.unmeasured.Store(int64(unmeasured(roster, w.grades)))
	w.server.SetHeadroom(w.grades, cfg.hideChanges)
}

func unmeasured[T any](roster wire.Roster, byName map[string]T) (n int) {
	for _, m := range roster {
		if _, ok := byName[m.Name]; !ok {
			n++
		}
	}
	return n
}
