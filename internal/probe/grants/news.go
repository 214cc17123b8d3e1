package grants

import (
	"slices"
	"time"

	"github.com/routeproof/routeproof/internal/trust/portal"
)

// MaybeReused is the cause of an outage that is ours: this machine may have been resumed from a snapshot.
const MaybeReused portal.Cause = "maybe_reused"

// An Outage is a span of sending times in which a prover lost probes by its own fault.
type Outage struct {
	From, To time.Duration
	Cause    portal.Cause
}

// News is what a portal last said, which stands until it says otherwise.
type News struct {
	Terms portal.Terms // zero until known
	// Asks is false for a portal that is never asked, as its grants are imported.
	Asks bool
	// Answered is the monotonic time at which the last answered poll was asked, or zero.
	Answered time.Duration
	// Stopping is set if the portal's last word was that it is stopping.
	Stopping bool
	// Online and Offline are both false until the portal has answered.
	Online, Offline bool
	// Runs is set if the routers that are online follow runs.
	Runs bool
	// Unwatched are the predecessors whose probes may meet a router that does not answer.
	Unwatched []uint32
	Outages   []Outage
}

// maxUnwatched bounds a list that another network writes.
const maxUnwatched = 1024

func (n *News) health() portal.Health {
	return portal.Health{Online: n.Online, Unwatched: n.Unwatched, Stopping: n.Stopping}
}

func (n *News) worsen(h portal.Health) {
	n.Online, n.Offline, n.Stopping = n.Online && h.Online, n.Offline || !h.Online, n.Stopping || h.Stopping
	unwatched := slices.Concat(n.Unwatched, h.Unwatched[:min(len(h.Unwatched), maxUnwatched)])
	slices.Sort(unwatched)
	n.Unwatched = slices.Compact(unwatched)
}
