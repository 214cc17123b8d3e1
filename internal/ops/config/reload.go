package config

import (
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
