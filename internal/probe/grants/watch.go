package grants

import (
	"context"
	"time"

	"github.com/routeproof/routeproof/internal/trust/portal"
)

// A watched portal holds a request until it has news. A portal.Client is one.
type watched interface {
	Watch(context.Context, portal.Health) (portal.Health, error)
}

// Watch hears at once what a prover or the portal says as it stops, which the next poll
// would come too late for. It runs until ctx ends, and asks only after a poll
// has been answered by a portal that offers this.
func (f *Follower) Watch(ctx context.Context) {
	for {
		select {
		case <-ctx.Done():
			return
		case <-f.watchable:
		}
		for f.watchOnce(ctx) {
		}
	}
}

// watchOnce reports whether to ask again without waiting for a poll.
func (f *Follower) watchOnce(ctx context.Context) (again bool) {
	p, ok := f.issuer.way.Load().Portal.(watched)
	if !ok {
		return false
	}
	asked := f.clock.Monotonic()
	health, err := p.Watch(ctx, f.issuer.health())
	held := f.clock.Monotonic() - asked
	if err == nil && health.Equal(f.issuer.health()) {
		return f.clock.Sleep(ctx, FollowEvery-held)
	}
	select {
	case <-f.watchable: // from a poll that is older than this answer
	default:
	}
	if err == nil {
		f.issuer.warn(health, f.clock.Monotonic())
	}
	// A request that broke off may find another replica, but one that is refused would be again.
	if err == nil && !health.Stopping || err != nil && held > time.Second {
		f.stale.Store(true)
	}
	return false
}
