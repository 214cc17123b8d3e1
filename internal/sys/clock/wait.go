// Package clock waits, and reads the clock that eBPF programs put on their events.
package clock

import (
	"context"
	"time"
)

// Sleep waits for d, and reports whether ctx has outlasted that.
func Sleep(ctx context.Context, d time.Duration) bool { return Pause(ctx, d, nil) }

// Pause is Sleep that a signal on wake cuts short.
func Pause(ctx context.Context, d time.Duration, wake <-chan struct{}) bool {
	select {
	case <-ctx.Done():
	case <-time.After(d):
	case <-wake:
	}
	return ctx.Err() == nil
}

// Wake signals on a channel with room for one, unless a signal waits there already.
func Wake(wake chan<- struct{}) {
	select {
	case wake <- struct{}{}:
	default:
	}
}

// Every calls f at once, and then at each interval until ctx ends.
func Every(ctx context.Context, interval time.Duration, f func()) {
	tick := time.NewTicker(interval)
	defer tick.Stop()
	for ctx.Err() == nil {
		f()
		select {
		case <-ctx.Done():
		case <-tick.C:
		}
	}
}
