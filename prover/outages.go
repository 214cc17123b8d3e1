package prover

import (
	"sync"
	"time"

	"github.com/routeproof/routeproof/internal/portal"
)

type span struct{ from, to time.Duration }

// outages collects the times in which this prover lost probes by its own fault,
// until the portal has been told. Verifiers void the probes of those times.
type outages struct {
	mu    sync.Mutex
	spans map[portal.Cause]span
}

func (o *outages) add(cause portal.Cause, from, to time.Duration) {
	o.mu.Lock()
	defer o.mu.Unlock()
	if o.spans == nil {
		o.spans = map[portal.Cause]span{}
	}
	if s, ok := o.spans[cause]; ok {
		from, to = min(from, s.from), max(to, s.to)
	}
	o.spans[cause] = span{from, to}
}

// take empties the collection. If the report fails, call restore.
func (o *outages) take(now time.Duration) (report []portal.Outage, restore func()) {
	o.mu.Lock()
	defer o.mu.Unlock()
	spans := o.spans
	o.spans = nil
	for cause, s := range spans {
		report = append(report, portal.Outage{FromMSAgo: (now - s.from).Milliseconds(), ToMSAgo: (now - s.to).Milliseconds(), Cause: cause})
	}
	return report, func() {
		for cause, s := range spans {
			o.add(cause, s.from, s.to)
		}
	}
}
