// Package logonce logs a lasting problem once, not on every retry.
package logonce

import (
	"log/slog"
	"time"
)

const remindAfter = time.Hour

// A Problem is the latest failure of one recurring task. It is not safe for concurrent use.
type Problem struct {
	Log *slog.Logger
	// Resolved is logged when the task works again.
	Resolved string

	last   string
	logged time.Time
}

// Report takes the result of the latest try.
func (n *Problem) Report(err error) {
	switch {
	case err == nil && n.last != "":
		n.Log.Info(n.Resolved)
		n.last = ""
	case err != nil && (err.Error() != n.last || time.Since(n.logged) > remindAfter):
		n.last, n.logged = err.Error(), time.Now()
		n.Log.Warn(n.last)
	}
}
