package recorder

import (
	"context"
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"sync"
	"time"

	"github.com/routeproof/routeproof/internal/ops/status"
	"github.com/routeproof/routeproof/internal/promise/message"
	"github.com/routeproof/routeproof/internal/promise/recorder/journal"
	"github.com/routeproof/routeproof/internal/promise/recorder/routelog"
	"github.com/routeproof/routeproof/internal/promise/sign"
	"github.com/routeproof/routeproof/internal/promise/vpref"
)

const (
	// maxLabelling is how long after its time a commitment's record is looked for.
	maxLabelling = time.Hour
	// keepRound is how long a rebuilt round waits for the other neighbours to ask.
	keepRound = time.Minute
)

// A rebuilt round is one of ours, from the log and its seed.
type rebuilt struct {
	*vpref.Round
	held     held
	commit   routelog.Commit
	snapshot *routelog.Snapshot
}

// rebuild replays the log to a commitment's time, with a window of history.
func rebuild(ctx context.Context, log routelog.Log, key *sign.Key, at time.Time, window time.Duration) (*rebuilt, error) {
	r := &rebuilt{}
	b, err := log.Replay(routelog.Replay{From: at.Add(-window), Until: at, Each: func(_ *routelog.State, record journal.Record) error {
		if record.Kind == routelog.Committed {
			c, err := routelog.DecodeCommit(record.Body)
			if err != nil || !c.Time.Equal(at) {
				return err
			}
			r.commit = c
		}
		if r.commit.Signed != nil || record.Time.After(at.Add(maxLabelling)) {
			return journal.ErrStop
		}
		return ctx.Err()
	}})
	if err != nil {
		return nil, err
	} else if r.commit.Signed == nil {
		return nil, fmt.Errorf("the log has no commitment of %s", status.Stamp(at))
	}
	texts, err := routelog.DecodeTagged(b.Policies)
	if err != nil {
		return nil, err
	}
	pledges, err := parsePolicies(slices.DeleteFunc(texts, func(t routelog.Tagged) bool { return t.Kind != r.commit.Kind }), key)
	if err != nil || len(pledges) != 1 {
		return nil, errors.Join(err, vpref.ErrRebuild)
	}
	r.held, r.snapshot = pledges[0], b.Snapshot()
	r.snapshot.Merge(new(sync.Mutex))
	if r.Round, err = r.held.Commit(ctx, stateOf(r.held, r.snapshot, r.commit), at, r.commit.Seed); err != nil {
		return nil, err
	}
	// A proof from any other tree would be evidence against us.
	if r.Signed.Digest() != r.commit.Signed.Digest() {
		return nil, vpref.ErrRebuild
	}
	return r, nil
}

// quoter finds the announcements behind the inputs that were counted.
func (r *rebuilt) quoter(log routelog.Log) vpref.Quoter {
	var mu sync.Mutex
	quotes, picked := log.Quoter(), map[uint32]map[netip.Prefix]routelog.Entry{}
	return func(producer uint32, p netip.Prefix, show message.Show) message.Excerpt {
		a := r.snapshot.Sessions[producer]
		if a == nil {
			return nil
		}
		mu.Lock()
		defer mu.Unlock()
		if picked[producer] == nil {
			picked[producer] = r.pickedInputs(producer)
		}
		counted, ok := picked[producer][p]
		if !ok {
			counted = a.In.Get(p)
		}
		return quotes.Announcement(producer, p, counted).Excerpt(show)
	}
}

func (r *rebuilt) pickedInputs(producer uint32) map[netip.Prefix]routelog.Entry {
	picked, others := map[netip.Prefix]routelog.Entry{}, r.snapshot.Sessions[producer].In.Others(time.Time{})
	for _, pick := range r.commit.Picks {
		for _, h := range others[pick.Prefix] {
			if pick.Neighbour == producer && !pick.Export && h.Route == pick.Route {
				picked[pick.Prefix] = h
			}
		}
	}
	return picked
}

// A roundCache holds the last round that was rebuilt.
type roundCache struct {
	mu     sync.Mutex
	round  *rebuilt
	expiry *time.Timer
}

func (c *roundCache) get(id sign.Digest) *rebuilt {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.round != nil && c.round.commit.Signed.Digest() == id {
		return c.round
	}
	return nil
}

func (c *roundCache) put(round *rebuilt) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.round = round; c.expiry != nil {
		c.expiry.Stop()
	}
	if round != nil {
		c.expiry = time.AfterFunc(keepRound, func() { c.put(nil) })
	}
}

// replay runs work on a log that is all on disk, while no other replay does.
func (r *recorder) replay(ctx context.Context, work func() error) error {
	select {
	case r.replaying <- struct{}{}:
		defer func() { <-r.replaying }()
	case <-ctx.Done():
		return ctx.Err()
	}
	err := r.journal.Sync()
	if err == nil {
		err = work()
	}
	if errors.Is(err, journal.ErrDamaged) || errors.Is(err, vpref.ErrRebuild) {
		r.noteDamage(err)
		return errors.New("the log is damaged") // its path is not for neighbours
	}
	return err
}

// round returns one of our own commitments, ready to prove.
func (r *recorder) round(ctx context.Context, c vpref.Commitment) (round *rebuilt, err error) {
	id := c.Signed.Digest()
	if c.Elector != r.own {
		return nil, errors.New("the commitment is another network's")
	} else if retention := r.config().Retention.Duration; time.Since(c.Time) > retention {
		return nil, fmt.Errorf("commitments are retained for %v", retention)
	} else if round = r.rebuilt.get(id); round != nil {
		return round, nil
	}
	r.mu.Lock()
	window := r.longestWindow()
	r.mu.Unlock()
	err = r.replay(ctx, func() error {
		if round = r.rebuilt.get(id); round != nil {
			return nil
		}
		r.rebuilt.put(nil)
		if round, err = rebuild(ctx, r.past, r.key, c.Time, window); err != nil {
			return err
		} else if round.commit.Signed.Digest() != id {
			return errors.New("the log has another commitment for that time")
		}
		r.rebuilt.put(round)
		return nil
	})
	return round, err
}
