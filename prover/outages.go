package prover

import (
	"slices"
	"sync"
	"time"

	"github.com/routeproof/routeproof/internal/trust/portal"
)

// retellFor is how long a verifier may need to fetch an outage from the portal.
const retellFor = 15 * time.Second

type span struct{ from, to time.Duration }

// outages collects the times in which this prover lost probes by its own fault,
// until the portal has been told. Verifiers void the probes of those times.
type outages struct {
	mu    sync.Mutex
	spans map[portal.Cause]span
	told  []toldSpan
}

type toldSpan struct {
	span
	cause portal.Cause
	at    time.Duration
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
func (o *outages) take(now time.Duration) (report []portal.Outage) {
	o.mu.Lock()
	defer o.mu.Unlock()
	o.told = slices.DeleteFunc(o.told, func(t toldSpan) bool { return now-t.at > retellFor })
	for cause, s := range o.spans {
		report = append(report, portal.Outage{FromMSAgo: (now - s.from).Milliseconds(), ToMSAgo: (now - s.to).Milliseconds(), Cause: cause})
		o.told = append(o.told, toldSpan{s, cause, now})
	}
	o.spans = nil
	return report
}

// restore brings back the last report and those shortly before it, which a
// portal that has restarted has forgotten.
func (o *outages) restore() {
	o.mu.Lock()
	told := o.told
	o.told = nil
	o.mu.Unlock()
	for _, t := range told {
		o.add(t.cause, t.from, t.to)
	}
}
