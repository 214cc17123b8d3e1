//go:build linux

package bpf

import (
	"errors"
	"fmt"
	"log/slog"
	"strings"
)

// RequireOne returns an error unless one of the names is an interface or a pattern.
// It tells a mistake in a configuration from an interface that is away for now.
func RequireOne(names []string) (err error) {
	for _, name := range names {
		if _, failed := FindInterface(name); failed == nil || isPattern(name) {
			return nil
		} else if err == nil {
			err = failed
		}
	}
	if errors.Is(err, ErrNoInterface) {
		return fmt.Errorf("%w, or set wait_for_interfaces = true if it comes later", err)
	}
	return err
}

// Refusal returns the first failure on an interface that exists.
func Refusal(states []Attachment) error {
	for _, s := range states {
		if s.Err != nil && s.Index != 0 {
			return s.Err
		}
	}
	return nil
}

// A Journal logs what changes from one Sync to the next.
type Journal struct {
	Log      *slog.Logger
	problems map[string]bool
}

var activities = map[string]string{Forwarded: "stamping", Own: "stamping", Leaving: "watching", Returning: "watching", Arriving: "extracting"}

// Note takes the result of a Sync.
func (j *Journal) Note(states []Attachment) {
	problems := map[string]bool{}
	for _, s := range states {
		if s.Err != nil {
			// The list of other interfaces may change, and is no news.
			key, _, _ := strings.Cut(s.Err.Error(), " (this machine has")
			if !j.problems[key] && !problems[key] {
				j.Log.Warn(s.Err.Error())
			}
			problems[key] = true
		}
		if !s.Fresh {
			continue
		}
		j.Log.Info(activities[s.Traffic], "interface", s.Interface, "mode", s.Mode.String(), "traffic", s.Traffic)
		if s.Traffic == Forwarded && !s.Mode.IsXDP() && (Interface{Name: s.Interface}).Offloads().GRO {
			j.Log.Info(fmt.Sprintf("%s merges packets before TC sees them, which only routes with runs can verify; for others, run \"ethtool -K %[1]s gro off\"", s.Interface))
		}
	}
	j.problems = problems
}
