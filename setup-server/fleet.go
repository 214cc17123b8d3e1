package setupserver

import (
	"context"
	"encoding/json"
	"maps"
	"sync"
	"time"

	"github.com/routeproof/routeproof/internal/trust/portal"
	"github.com/routeproof/routeproof/setup-server/internal/store"
)

// rosterAge is how long a replica answers from its copy of the roster.
const rosterAge = 100 * time.Millisecond

// A fleet keeps the roster: in memory, or for replicas in their database.
type fleet struct {
	running context.Context
	shared  *store.Store // nil for a portal on its own

	mu     sync.Mutex
	roster *roster
	// The copy arrived at fetched, and the database's clock is ahead of ours by about offset.
	fetched time.Time
	offset  time.Duration
	failure error

	wakeMu sync.Mutex
	issued chan struct{} // closed and replaced on each new grant
}

func newFleet(running context.Context, db *store.Store) *fleet {
	f := &fleet{running: running, roster: decodeRoster(nil), issued: make(chan struct{})}
	if db.Shared() {
		f.shared = db
	}
	return f
}

// decodeRoster starts afresh from what it cannot read, since heartbeats rebuild all of it.
func decodeRoster(state []byte) *roster {
	ro := new(roster)
	if json.Unmarshal(state, ro) != nil || ro.Routers == nil {
		return &roster{Routers: map[string]*router{}}
	}
	maps.DeleteFunc(ro.Routers, func(_ string, r *router) bool { return r == nil })
	return ro
}

func (f *fleet) change(ctx context.Context, change func(*roster, time.Time)) error {
	if f.shared == nil {
		return f.read(ctx, change)
	}
	err := f.shared.ChangeRoster(ctx, func(state []byte, now time.Time) ([]byte, error) {
		ro := decodeRoster(state)
		change(ro, now)
		return json.Marshal(ro)
	})
	f.mu.Lock()
	defer f.mu.Unlock()
	f.fetched = time.Time{}
	return err
}

func (f *fleet) read(ctx context.Context, read func(*roster, time.Time)) error {
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.shared != nil && time.Since(f.fetched) > rosterAge {
		// Others share the result, so the caller's hanging up must not spoil it.
		ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), requestTimeout/2)
		state, now, err := f.shared.Roster(ctx)
		cancel()
		f.roster, f.fetched, f.offset, f.failure = decodeRoster(state), time.Now(), time.Until(now), err
	}
	if f.failure == nil {
		read(f.roster, time.Now().Add(f.offset))
	}
	return f.failure
}

func (f *fleet) setRouters(ctx context.Context, names []string) error {
	return f.change(ctx, func(ro *roster, now time.Time) { ro.setRouters(names, now) })
}

func (f *fleet) heartbeat(ctx context.Context, name string, in portal.FeedRequest) (b beat, err error) {
	err = f.change(ctx, func(ro *roster, now time.Time) { b = ro.heartbeat(name, in, now) })
	return b, err
}

func (f *fleet) hangUp(ctx context.Context, name string, heartbeat time.Time) {
	_ = f.change(ctx, func(ro *roster, _ time.Time) { ro.hangUp(name, heartbeat) }) // its silence tells the same, later
}

func (f *fleet) health(ctx context.Context) (h health, err error) {
	err = f.read(ctx, func(ro *roster, now time.Time) { h = ro.health(now) })
	return h, err
}

func (f *fleet) lacksNeighbor(ctx context.Context, asn uint32) (lacks bool, err error) {
	err = f.read(ctx, func(ro *roster, now time.Time) { lacks = ro.lacksNeighbor(asn, now) })
	return lacks, err
}

// nextGrant returns a channel that closes when this replica issues a grant.
// Another replica's is found by the prover's next request, within a second.
func (f *fleet) nextGrant() <-chan struct{} {
	f.wakeMu.Lock()
	defer f.wakeMu.Unlock()
	return f.issued
}

func (f *fleet) wake() {
	f.wakeMu.Lock()
	defer f.wakeMu.Unlock()
	close(f.issued)
	f.issued = make(chan struct{})
}
