package elector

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

// A rebuilt round is one of ours, from the log and its seed.
type rebuilt struct {
	*vpref.Round
	log      routelog.Log
	commit   routelog.Commit
	snapshot *routelog.Snapshot
	// seen is when Expire first met it.
	seen time.Time
}

// Rebuilds returns nil if a replay of the log gives the commitment of a time, bit for bit.
func Rebuilds(ctx context.Context, log routelog.Log, key *sign.Key, at time.Time) error {
	_, err := rebuild(ctx, log, key, at, 0)
	return err
}

// rebuild replays the log to a commitment's time, with a window of history.
func rebuild(ctx context.Context, log routelog.Log, key *sign.Key, at time.Time, window time.Duration) (*rebuilt, error) {
	r := &rebuilt{log: log}
	b, err := log.Replay(routelog.Replay{From: at.Add(-window), Until: at, Each: func(record journal.Record) error {
		if record.Kind == routelog.Committed {
			c, err := routelog.DecodeCommit(record.Body)
			if err != nil || !c.Time.Equal(at) {
				return err
			}
			r.commit = c
		}
		if r.commit.Signed != nil || record.Time.After(at.Add(routelog.MaxLabelling)) {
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
	electors, err := routelog.ParsePolicies(slices.DeleteFunc(texts, func(t routelog.Tagged) bool { return t.Kind != r.commit.Kind }), key)
	if err != nil || len(electors) != 1 {
		return nil, errors.Join(err, vpref.ErrRebuild)
	}
	r.snapshot = b.Snapshot()
	r.snapshot.Merge(new(sync.Mutex))
	signed, err := vpref.OpenCommitment(sign.Trusted{}, r.commit.Signed)
	if err != nil || !signed.Time.Equal(at) {
		return nil, vpref.ErrRebuild
	}
	if r.Round, err = electors[0].Rebuild(ctx, stateOf(electors[0], r.snapshot, r.commit), signed, r.commit.Seed); err != nil {
		return nil, err
	}
	return r, nil
}

// quoter finds the announcements behind the inputs that were counted.
func (r *rebuilt) quoter() vpref.Quoter {
	var mu sync.Mutex
	quotes, picked := r.log.Quoter(), map[uint32]map[netip.Prefix]routelog.Entry{}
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
