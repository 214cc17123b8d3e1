package alert

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"sync"
	"time"

	"github.com/routeproof/routeproof/internal/ops/logonce"
	"github.com/routeproof/routeproof/internal/ops/statedir"
	"github.com/routeproof/routeproof/internal/ops/status"
	"github.com/routeproof/routeproof/internal/sys/clock"
)

const (
	stateFormat = 1
	historySize = 200
	// maxQueue is how many notices wait for one output. Past it the oldest are dropped.
	maxQueue = 1000
)

// state is what alerts.json holds.
type state struct {
	Format int `json:"format"`
	Tracker
	History []status.Alert            `json:"history"`
	Queues  map[string][]status.Alert `json:"queues"`
}

// A Manager follows conditions and delivers notices, at least once, across
// restarts. It is safe for concurrent use.
type Manager struct {
	path string
	log  *slog.Logger

	mu       sync.Mutex
	cfg      Config
	state    state
	couriers map[string]*courier
	disk     logonce.Problem
	seeing   bool // no condition says that the verifier is blind
	saved    time.Time
	running  sync.WaitGroup
}

// Open reads the state in dir. Call Configure next.
func Open(dir string, log *slog.Logger) (*Manager, error) {
	m := &Manager{path: filepath.Join(dir, "alerts.json"), log: log, couriers: map[string]*courier{}, disk: logonce.Problem{Log: log, Resolved: "alerts are stored again"}}
	data, err := os.ReadFile(m.path)
	if err == nil {
		m.state, err = decodeState(data)
	}
	switch {
	case m.state.Format > stateFormat:
		return nil, fmt.Errorf("%s has format %d, from a newer routeproof; upgrade, or move it away", m.path, m.state.Format)
	case err == nil:
		return m, nil
	case !errors.Is(err, fs.ErrNotExist):
		log.Warn(fmt.Sprintf("%s cannot be read (%v); it is kept as alerts.json.damaged, and open alerts may fire again", m.path, err))
		_ = os.Rename(m.path, m.path+".damaged") // else the next save replaces it
	}
	m.state, _ = decodeState([]byte(`{"format":1}`))
	return m, nil
}

func decodeState(data []byte) (s state, err error) {
	if err = json.Unmarshal(data, &s); err == nil && s.Format < 1 {
		err = errors.New("it names no format")
	}
	maps.DeleteFunc(s.Incidents, func(_ string, in *incident) bool { return in == nil || !in.Notified })
	s.Incidents, s.Resolved, s.Queues = orEmpty(s.Incidents), orEmpty(s.Resolved), orEmpty(s.Queues)
	return s, err
}

func orEmpty[V any](m map[string]V) map[string]V {
	if m == nil {
		return map[string]V{}
	}
	return m
}

// save needs the lock. Notices still go out if the disk fails.
func (m *Manager) save() {
	data, err := json.Marshal(m.state)
	if err == nil {
		err = statedir.WriteFile(m.path, data)
	}
	if err != nil {
		err = fmt.Errorf("store the alerts: %w; check the disk under state_dir, or a restart may repeat or lose notices", err)
	}
	m.disk.Report(err)
}

// Configure starts and stops the outputs. One that keeps its name keeps its queue.
func (m *Manager) Configure(ctx context.Context, cfg Config) {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.cfg = cfg
	wanted := map[string]bool{}
	for _, o := range cfg.Outputs {
		name := string(o.Name)
		if wanted[name] = true; m.couriers[name] == nil {
			c := &courier{manager: m, name: name, wake: make(chan struct{}, 1)}
			var running context.Context
			running, c.stop = context.WithCancel(ctx)
			m.couriers[name] = c
			m.running.Go(func() { c.run(running) })
		}
		m.couriers[name].output = o
		clock.Wake(m.couriers[name].wake)
	}
	for name, c := range m.couriers {
		if !wanted[name] {
			c.stop()
			delete(m.couriers, name)
		}
	}
	for name, queue := range m.state.Queues {
		if !wanted[name] {
			if delete(m.state.Queues, name); len(queue) > 0 {
				m.log.Warn("an output was removed with notices undelivered", "output", name, "notices", len(queue))
			}
		}
	}
}

// Wait returns once the outputs have stopped, after their context has ended.
func (m *Manager) Wait() { m.running.Wait() }

// Update takes all that is wrong now. Call it every second or so.
func (m *Manager) Update(now time.Time, conditions []Condition, fate func(subject string) Fate) {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.seeing = !slices.ContainsFunc(conditions, func(c Condition) bool { return c.Alert.Kind == status.FeedDown || c.Alert.Kind == status.NoProbes })
	notices := m.state.Update(&m.cfg, now, conditions, fate)
	for _, a := range notices {
		logNotice(m.log, a)
		m.state.History = append([]status.Alert{withoutContent(a)}, m.state.History[:min(len(m.state.History), historySize-1)]...)
		for name, c := range m.couriers {
			if m.state.Queues[name] = append(m.state.Queues[name], a); len(m.state.Queues[name]) > maxQueue {
				m.state.Queues[name] = m.state.Queues[name][1:]
				c.counts.Dropped++
			}
			clock.Wake(c.wake)
		}
	}
	// An open incident's routes and suspects change without a notice.
	if len(notices) > 0 || len(m.state.Incidents) > 0 && now.Sub(m.saved) > 10*time.Second {
		m.saved = now
		m.save()
	}
}

// withoutContent keeps the history small. The evidence is still at its path.
func withoutContent(a status.Alert) status.Alert {
	if a.Evidence != nil {
		a.Evidence = &status.Attachment{Path: a.Evidence.Path}
	}
	return a
}

func logNotice(log *slog.Logger, a status.Alert) {
	attrs := []slog.Attr{slog.String("id", a.ID), slog.String("kind", string(a.Kind)), slog.String("summary", a.Summary)}
	for _, row := range a.Details() {
		attrs = append(attrs, slog.String(row[0], row[1]))
	}
	if a.Status == status.Resolved {
		log.LogAttrs(context.Background(), slog.LevelInfo, "recovered", attrs...)
	} else {
		log.LogAttrs(context.Background(), slog.LevelError, "alert", attrs...)
	}
}

// Alerts returns those that fire now, and the last notices.
func (m *Manager) Alerts() (active, history []status.Alert) {
	m.mu.Lock()
	defer m.mu.Unlock()
	return m.state.active(), append([]status.Alert{}, m.state.History...)
}

// Counts are one output's totals since start, and its queue.
type Counts struct{ Delivered, Failed, Dropped, Queued uint64 }

// Counts returns them by output name.
func (m *Manager) Counts() map[string]Counts {
	m.mu.Lock()
	defer m.mu.Unlock()
	all := map[string]Counts{}
	for name, c := range m.couriers {
		c.counts.Queued = uint64(len(m.state.Queues[name]))
		all[name] = c.counts
	}
	return all
}
