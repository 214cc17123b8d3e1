package config

import (
	"context"
	"fmt"
	"log/slog"
	"maps"
	"slices"
	"strings"
)

// NeedsRestart returns an error if any of the keys, which a running daemon
// cannot change, is marked as changed.
func NeedsRestart(changed map[string]bool) error {
	keys := slices.DeleteFunc(slices.Sorted(maps.Keys(changed)), func(key string) bool { return !changed[key] })
	if len(keys) == 0 {
		return nil
	}
	return fmt.Errorf("changing %s needs a restart; restart the daemon, or undo that change", strings.Join(keys, ", "))
}

// LogReload logs how a reload ended.
func LogReload(log *slog.Logger, err error) {
	if err != nil {
		log.Error("reload failed, and the old configuration stays in force", "error", err.Error())
		return
	}
	log.Info("reloaded")
}

// FollowReloads hands each new configuration to apply and logs the outcome, until ctx ends.
func FollowReloads[C any](ctx context.Context, reloads <-chan C, log *slog.Logger, apply func(C) error) {
	for {
		select {
		case <-ctx.Done():
			return
		case next := <-reloads:
			LogReload(log, apply(next))
		}
	}
}
