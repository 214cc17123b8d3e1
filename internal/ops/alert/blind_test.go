package alert

import (
	"testing"
	"time"

	"github.com/routeproof/routeproof/internal/ops/status"
)

func TestBlindTimeAddsUp(t *testing.T) {
	for _, c := range []struct {
		kind  status.AlertKind
		blind int // seconds of each minute
		fires bool
	}{{status.NotVerifying, 50, true}, {status.NotVerifying, 4, false}, {status.FeedDown, 50, false}} {
		tracker, cfg, notices := NewTracker(), Defaults(), 0
		for second := range 3600 {
			var wrong []Condition
			if second%60 < c.blind {
				wrong = []Condition{{Key: "blind", Hold: cfg.BlindAfter.Duration, Alert: status.Alert{Kind: c.kind}}}
			}
			notices += len(tracker.Update(&cfg, time.Unix(1e9+int64(second), 0), wrong, func(string) Fate { return Healthy }))
		}
		if notices > 0 != c.fires {
			t.Errorf("%+v: %d notices", c, notices)
		}
	}
}
