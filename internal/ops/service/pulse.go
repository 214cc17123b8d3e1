// Package service tells systemd how a daemon is doing: when it is ready, what
// troubles it, and whether its loops still turn. Without systemd it does nothing.
package service

import (
	"context"
	"sync"
	"sync/atomic"
	"time"
)

// A Pulse is the sign of life of one loop. A nil Pulse is valid, and ignored.
type Pulse struct {
	name  string
	beats atomic.Bool
}

// Beat says that the loop has turned. It costs one atomic store.
func (p *Pulse) Beat() {
	if p != nil {
		p.beats.Store(true)
	}
}

// Watch registers a loop that must beat every few seconds until ctx ends, or
// systemd restarts the daemon. Call it once everything that can fail at start
// has succeeded. Watch only what a restart could mend: a loop that waits for a
// peer or a database is still turning.
func Watch(ctx context.Context, name string) *Pulse {
	all, ok := ctx.Value(pulsesKey{}).(*pulses)
	if !ok {
		return nil
	}
	p := &Pulse{name: name}
	all.mu.Lock()
	defer all.mu.Unlock()
	all.loops = append(all.loops, loop{p, ctx.Done(), time.Now()})
	return p
}

type pulsesKey struct{}

type loop struct {
	*Pulse
	ended <-chan struct{}
	seen  time.Time // when it was last found to have beaten
}

type pulses struct {
	mu    sync.Mutex
	loops []loop
}

// slowest returns the loop that has gone longest without a beat, if any is watched.
func (all *pulses) slowest(now time.Time) (name string, silent time.Duration) {
	all.mu.Lock()
	defer all.mu.Unlock()
	live := all.loops[:0]
	for _, l := range all.loops {
		select {
		case <-l.ended:
			continue
		default:
		}
		if l.beats.Swap(false) {
			l.seen = now
		}
		if live = append(live, l); name == "" || now.Sub(l.seen) > silent {
			name, silent = l.name, now.Sub(l.seen)
		}
	}
	all.loops = live
	return name, silent
}
