package setupserver

import (
	"context"
	"encoding/json"
	"log/slog"
	"maps"
	"path/filepath"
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
	shared  *store.Store  // nil for a portal on its own
	file    neighborsFile // for a portal on its own

	mu     sync.Mutex
	roster *roster
	// The copy arrived at fetched, and the database's clock is ahead of ours by about offset.
	fetched time.Time
	offset  time.Duration
	failure error
}

func newFleet(running context.Context, db *store.Store, stateDir string) *fleet {
	f := &fleet{running: running, roster: decodeRoster(nil), file: neighborsFile{path: filepath.Join(stateDir, "neighbors.json")}}
	if db.Shared() {
		f.shared = db
	}
	return f
}

// restore takes up where the last run of a portal on its own left off. Call it first.
func (f *fleet) restore(ctx context.Context, db *store.Store, log *slog.Logger) (err error) {
	if f.shared != nil {
		return nil
	}
	stored, err := f.file.load()
	if err != nil {
		log.Warn(err.Error())
	}
	for name, asns := range stored {
		f.roster.Routers[name] = &router{Seen: time.Now(), HungUp: true, Neighbors: asns}
	}
	f.roster.Released, err = db.Released(ctx)
	return err
}

// save stores what restore needs.
func (f *fleet) save() error {
	if f.shared != nil {
		return nil
	}
	return f.file.save(func() neighbors {
		f.mu.Lock()
		defer f.mu.Unlock()
		return f.roster.neighbors()
	})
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

func (f *fleet) leave(ctx context.Context, name string) error {
	return f.change(ctx, func(ro *roster, _ time.Time) {
		if r := ro.Routers[name]; r != nil {
			r.HungUp = true
		}
	})
}

func (f *fleet) health(ctx context.Context) (h health, err error) {
	err = f.read(ctx, func(ro *roster, now time.Time) { h = ro.health(now) })
	return h, err
}

func (f *fleet) lacksNeighbor(ctx context.Context, asn uint32) (lacks bool, err error) {
	err = f.read(ctx, func(ro *roster, now time.Time) { lacks = ro.lacksNeighbor(asn, now) })
	return lacks, err
}
