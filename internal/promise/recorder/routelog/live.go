package routelog

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net/netip"
	"sync/atomic"
	"time"

	"github.com/routeproof/routeproof/internal/promise/message"
	"github.com/routeproof/routeproof/internal/promise/recorder/journal"
	"github.com/routeproof/routeproof/internal/promise/sign"
	"github.com/routeproof/routeproof/internal/promise/vpref"
)

// MaxLabelling is how long after its time a commitment's record is looked for.
const MaxLabelling = time.Hour

// A Live log is one that a recorder is writing. It is safe for concurrent use.
type Live struct {
	Journal *journal.Journal
	past    Log
	// reading lets one replay run at a time, as each holds whole tables.
	reading chan struct{}
	damage  atomic.Pointer[error]
}

// Of returns the log that a key's network keeps in a folder.
func Of(key *sign.Key, dir string) Log { return Log{journal.Dir(dir), key.ASN, sign.RingOf(key)} }

// Open continues or begins the log in a folder, and replays it.
func Open(key *sign.Key, dir string, now time.Time, logger *slog.Logger) (l *Live, s *State, err error) {
	l = &Live{past: Of(key, dir), reading: make(chan struct{}, 1)}
	if l.Journal, err = journal.Open(l.past.Dir, now); err != nil {
		return nil, nil, err
	}
	if l.Journal.Dropped > 0 {
		logger.Info("an unfinished write was cut from the log; nothing in it had been sent or acknowledged", "bytes", l.Journal.Dropped)
	}
	// Only an empty log may lack a checkpoint.
	if start := l.Journal.Started(); l.Journal.Chain() == (sign.Digest{}) {
		err = l.Journal.SaveCheckpoint(start, New(key.ASN).Snapshot().Checkpoint(key, start, sign.Digest{}))
	}
	if err == nil {
		s, err = l.past.Replay(Replay{From: Forever, Until: Forever})
	}
	if errors.Is(err, ErrNotRetained) {
		err = fmt.Errorf("the log in %s has no checkpoint; %w", dir, journal.ErrDamaged)
	}
	if err != nil {
		return nil, nil, errors.Join(err, l.Journal.Close())
	}
	s.History = time.Time{}
	return l, s, nil
}

// Read runs work on a log that is all on disk, while no other Read does.
func (l *Live) Read(ctx context.Context, work func(Log) error) error {
	select {
	case l.reading <- struct{}{}:
		defer func() { <-l.reading }()
	case <-ctx.Done():
		return ctx.Err()
	}
	err := l.Journal.Sync()
	if err == nil {
		err = work(l.past)
	}
	if errors.Is(err, journal.ErrDamaged) || errors.Is(err, vpref.ErrRebuild) {
		l.damage.CompareAndSwap(nil, &err)
		return errors.New("the log is damaged") // its path is not for neighbours
	}
	return err
}

// Announcement returns the neighbour's message behind a route, without waiting for a replay.
func (l *Live) Announcement(neighbour uint32, p netip.Prefix, e Entry) (message.Logged, error) {
	if err := l.Journal.Sync(); err != nil {
		return message.Logged{}, err
	}
	return l.past.Quoter().Announcement(neighbour, p, e), nil
}

// CheckHead looks for the last head of ours that a neighbour holds, if that is from between
// two times. That shows a log that was cut short or rewritten, even by somebody who had the key.
func (l *Live) CheckHead(neighbour uint32, head sign.Signed, from, until time.Time) {
	at, chain, err := OpenHead(l.past.Keys, l.past.Own, head)
	if err != nil || at.Before(from) || at.After(until) {
		return
	}
	holds, err := l.past.Holds(at, chain)
	if err == nil && !holds {
		err = fmt.Errorf("AS%d holds this recorder's signed head of its log at %s, and the log here does not match it", neighbour, at.Format(time.RFC3339))
	}
	if err != nil {
		l.damage.CompareAndSwap(nil, &err)
	}
}

// Damage returns the first that Read or CheckHead has found.
func (l *Live) Damage() error { return *cmp.Or(l.damage.Load(), new(error)) }
