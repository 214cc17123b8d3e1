package alert

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/routeproof/routeproof/internal/ops/logonce"
	"github.com/routeproof/routeproof/internal/ops/status"
	"github.com/routeproof/routeproof/internal/sys/clock"
)

const (
	firstRetry, lastRetry = time.Second, 30 * time.Second
	// Alertmanager forgets an alert that is not sent again within its lifetime.
	repeatEvery   = time.Minute
	alertLifetime = 5 * repeatEvery
)

// errRejected marks a notice that the receiver will never take.
var errRejected = errors.New("the notice is dropped")

// A courier delivers one output's queue, in order. The manager's lock guards
// output and counts.
type courier struct {
	manager *Manager
	name    string
	wake    chan struct{}
	stop    context.CancelFunc

	output Output
	counts Counts

	repeated, beat time.Time
}

func (c *courier) run(ctx context.Context) {
	problem := logonce.Problem{Log: c.manager.log.With("output", c.name), Resolved: "notices are delivered again"}
	for retry := firstRetry; ctx.Err() == nil; {
		output, notices, queued := c.next(time.Now())
		wait := time.Second
		if len(notices) > 0 {
			var err error
			for i := 0; i < len(notices) && err == nil; i++ {
				err = output.Send(ctx, notices[i])
			}
			if ctx.Err() != nil && err != nil {
				return
			}
			c.finish(notices[0], queued, err)
			if problem.Report(err); err == nil || errors.Is(err, errRejected) {
				retry = firstRetry
				continue
			}
			wait, retry = retry, min(2*retry, lastRetry)
		}
		clock.Pause(ctx, wait, c.wake)
	}
}

// next returns the head of the queue. Repeats and heartbeats describe the
// present, so they are never queued.
func (c *courier) next(now time.Time) (o Output, notices []status.Alert, queued bool) {
	m := c.manager
	m.mu.Lock()
	defer m.mu.Unlock()
	if queue := m.state.Queues[c.name]; len(queue) > 0 {
		return c.output, []status.Alert{queue[0]}, true
	}
	if c.output.Type == Alertmanager && now.Sub(c.repeated) >= repeatEvery {
		c.repeated, notices = now, m.state.active()
	}
	if c.output.Heartbeat && m.seeing && now.Sub(c.beat) >= m.cfg.Heartbeat.Duration {
		beat := Notice(&m.cfg, status.Heartbeat, "routeproof is running, and can see")
		c.beat, beat.ID, beat.EndsAt = now, "heartbeat", now.Add(3*m.cfg.Heartbeat.Duration)
		notices = append(notices, beat)
	}
	return c.output, notices, false
}

func (c *courier) finish(a status.Alert, queued bool, err error) {
	m := c.manager
	m.mu.Lock()
	defer m.mu.Unlock()
	switch {
	case err == nil:
		c.counts.Delivered++
	case errors.Is(err, errRejected):
		c.counts.Dropped++
	default:
		c.counts.Failed++
		return
	}
	if queue := m.state.Queues[c.name]; queued && len(queue) > 0 && queue[0].ID == a.ID && queue[0].Status == a.Status {
		m.state.Queues[c.name] = queue[1:]
		m.save()
	}
}

// Notice returns a test or heartbeat notice.
func Notice(cfg *Config, notice status.Notice, summary string) status.Alert {
	now := time.Now()
	return status.Alert{
		Version: 1, ID: fmt.Sprint(notice, "-", now.Unix()), Status: notice, Kind: status.AlertKind(notice), Severity: "info",
		Router: string(cfg.Router), StartsAt: now, Summary: summary,
	}
}
