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
