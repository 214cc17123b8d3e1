package alert

import (
	"crypto/rand"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/routeproof/routeproof/internal/ops/status"
)

// A Condition is something that is wrong now.
type Condition struct {
	// Key is the same for all that has one cause.
	Key string
	// Hold is how long it must last before anyone is told.
	Hold time.Duration
	// Subjects name the routes that it is about, if any.
	Subjects []string
	Silenced bool
	Alert    status.Alert
}

// A Fate is what became of a subject that no condition names any more.
type Fate int

// The fates.
const (
	Undecided Fate = iota // it cannot be called recovered yet
	Healthy
	Eased // it only loses packets now, which ends a route_fault and decides nothing else
	Gone  // it is no longer advertised or configured
)

// as returns the fate for an alert of one kind.
func (f Fate) as(kind status.AlertKind) Fate {
	if f != Eased {
		return f
	} else if kind == status.RouteFault {
		return Healthy
	}
	return Undecided
}

// An incident is a condition followed over time.
type incident struct {
	Alert    status.Alert `json:"alert"`
	Subjects []string     `json:"subjects"`
	Notified bool         `json:"notified"`
	clear    time.Time    // since when the condition has been absent
}

// A Tracker turns conditions into notices.
type Tracker struct {
	Incidents map[string]*incident `json:"incidents"`
	// Resolved holds when each key last cleared, within the flap window.
	Resolved map[string]time.Time `json:"resolved"`
	updated  time.Time
}

// sightFades is how many times longer than a blind spell it takes sight to make up for it.
const sightFades = 10

// NewTracker returns one that knows of no incident.
func NewTracker() *Tracker {
	return &Tracker{Incidents: map[string]*incident{}, Resolved: map[string]time.Time{}}
}

// Update returns the notices that are due.
func (t *Tracker) Update(cfg *Config, now time.Time, conditions []Condition, fate func(subject string) Fate) (notices []status.Alert) {
	maps.DeleteFunc(t.Resolved, func(_ string, at time.Time) bool { return now.Sub(at) > cfg.FlapWindow.Duration })
	passed := now.Sub(t.updated) // after a restart, long enough to forget what nobody was told
	passed, t.updated = max(0, min(passed, 365*24*time.Hour)), now
	present := map[string]bool{}
	for _, c := range conditions {
		present[c.Key] = true
	}
	for _, c := range conditions {
		in := t.follow(c, present, now)
		// A route that has left the condition holds the recovery back until it is decided.
		earlier := slices.DeleteFunc(in.Subjects, func(s string) bool { return fate(s).as(c.Alert.Kind) != Undecided })
		in.Subjects, in.clear = slices.Compact(slices.Sorted(slices.Values(append(earlier, c.Subjects...)))), time.Time{}
		a := c.Alert
		a.Version, a.Status, a.Router = 1, status.Firing, string(cfg.Router)
		a.ID, a.StartsAt, a.Flapping = in.Alert.ID, in.Alert.StartsAt, in.Alert.Flapping
		if in.Alert = a; !in.Notified && !c.Silenced && now.Sub(a.StartsAt) >= c.Hold {
			in.Notified, notices = true, append(notices, a)
		}
	}
	for _, key := range slices.Sorted(maps.Keys(t.Incidents)) {
		if in := t.Incidents[key]; present[key] {
			continue
		} else if !in.Notified {
			// Blind time adds up. While there is sight, the start moves on a little faster than the clock.
			in.Alert.StartsAt = in.Alert.StartsAt.Add(passed + passed/sightFades)
			if in.Alert.Kind != status.NotVerifying || !in.Alert.StartsAt.Before(now) {
				delete(t.Incidents, key)
			}
		} else if notice, over := in.recover(cfg, now, fate); over {
			delete(t.Incidents, key)
			t.Resolved[key], notices = now, append(notices, notice)
		}
	}
	return notices
}

// follow returns the incident of a condition. Blame that narrows stays one incident.
func (t *Tracker) follow(c Condition, present map[string]bool, now time.Time) *incident {
	if in := t.Incidents[c.Key]; in != nil {
		return in
	}
	_, flapping := t.Resolved[c.Key]
	in := &incident{Alert: status.Alert{ID: strings.ToLower(rand.Text()[:12]), StartsAt: now, Flapping: flapping}}
	for key, wider := range t.Incidents {
		narrows := c.Alert.Kind == wider.Alert.Kind && len(c.Alert.Suspects) > 0 && !slices.ContainsFunc(c.Alert.Suspects, func(asn uint32) bool { return !slices.Contains(wider.Alert.Suspects, asn) })
		if narrows && !present[key] && slices.ContainsFunc(c.Subjects, func(s string) bool { return slices.Contains(wider.Subjects, s) }) {
			delete(t.Incidents, key)
			in = wider
			break
		}
	}
	t.Incidents[c.Key] = in
	return in
}

// recover returns the notice of recovery, once that has lasted.
func (in *incident) recover(cfg *Config, now time.Time, fate func(string) Fate) (status.Alert, bool) {
	a, gone := in.Alert, len(in.Subjects) > 0
	for _, s := range in.Subjects {
		if fate(s).as(a.Kind) == Undecided {
			in.clear = time.Time{}
			return a, false
		}
		gone = gone && fate(s) == Gone
	}
	if in.clear.IsZero() {
		in.clear = now
	}
	wait := cfg.RecoverAfter.Duration
	if a.Flapping {
		wait = max(wait, cfg.FlapWindow.Duration)
	}
	a.Status, a.EndsAt, a.Reason, a.Advice = status.Resolved, in.clear, "it has recovered", ""
	if gone {
		a.Reason = "that path is no longer in use, so it is not known to be repaired"
	}
	return a, now.Sub(in.clear) >= wait
}

// active lists the alerts that have been sent and not resolved, oldest first.
func (t *Tracker) active() []status.Alert {
	alerts := []status.Alert{}
	for _, in := range t.Incidents {
		if in.Notified {
			alerts = append(alerts, in.Alert)
		}
	}
	slices.SortFunc(alerts, func(a, b status.Alert) int { return a.StartsAt.Compare(b.StartsAt) })
	return alerts
}
