//go:build !linux

package feed

import (
	"context"
	"errors"
)

// Run leaves the feed down.
func (f *Feed) Run(ctx context.Context) {
	f.retry(ctx, func(context.Context) error { return errors.New("feeds work only on Linux; run the daemon there") })
}
