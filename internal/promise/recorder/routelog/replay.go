package routelog

import (
	"errors"
	"fmt"
	"os"
	"slices"
	"time"

	"github.com/routeproof/routeproof/internal/promise/recorder/journal"
	"github.com/routeproof/routeproof/internal/promise/sign"
)

// Forever is after every record.
var Forever = time.UnixMilli(1 << 47)

// ErrNotRetained means that a log does not go back far enough.
var ErrNotRetained = errors.New("the log does not go back so far")

// A Log is a folder of records, and the key of the network that wrote them.
type Log struct {
	journal.Dir
	Own  uint32
	Keys sign.Opener
}

// A Replay says what to rebuild.
type Replay struct {
	// The state is that of Until, with the changes since From in its history.
	From, Until time.Time
	// Only, if set, is the one neighbour of interest.
	Only uint32
	// Each, if set, sees the records from the checkpoint on, each before it is applied
	// and also past Until. It may return journal.ErrStop.
	Each func(journal.Record) error
}

// Replay rebuilds a state from the last checkpoint that will do. It checks the chain,
// and our own signed heads against it.
func (l Log) Replay(r Replay) (*State, error) {
	checkpoints, err := l.Checkpoints()
	if err != nil {
		return nil, err
	}
	n, _ := slices.BinarySearchFunc(checkpoints, r.From, time.Time.Compare)
	if n == 0 && (len(checkpoints) == 0 || checkpoints[0].After(r.Until)) {
		return nil, ErrNotRetained
	}
	start, b := checkpoints[max(n-1, 0)], New(l.Own)
	b.Only, b.History = r.Only, r.From
	first, err := l.restore(b, start)
	if err != nil {
		return nil, err
	} else if n == 0 && first != (sign.Digest{}) {
		return nil, ErrNotRetained // only before a log's very start is there nothing to miss
	}
	linked := false
	return b, l.Scan(start, Forever, func(record journal.Record, chain sign.Digest) error {
		if !linked && chain != first {
			return l.damaged(record, errors.New("it does not follow the checkpoint"))
		}
		linked = true
		if err := l.checkHead(record, chain); err != nil {
			return err
		}
		past := record.Time.After(r.Until)
		if r.Each != nil {
			if err := r.Each(record); err != nil || past {
				return err
			}
		} else if past {
			return journal.ErrStop
		}
		return l.damaged(record, b.Apply(record))
	})
}

func (l Log) restore(b *State, at time.Time) (chain sign.Digest, err error) {
	path := l.CheckpointPath(at)
	data, err := os.ReadFile(path)
	if err != nil {
		return chain, err
	}
	if chain, err = b.restore(l.Keys, at, data); err != nil {
		return chain, fmt.Errorf("%s is damaged: %w; remove it if there is an older one, or else %w", path, err, journal.ErrDamaged)
	}
	if segments, err := l.Segments(); err != nil || !slices.ContainsFunc(segments, at.Equal) {
		return chain, fmt.Errorf("the segment that goes with %s is missing; %w", path, journal.ErrDamaged)
	}
	return chain, nil
}

func (l Log) damaged(r journal.Record, why error) error {
	if why == nil {
		return nil
	}
	return fmt.Errorf("the log in %s is damaged at the record of %s: %w; %w", l.Dir, r.Time.Format(time.RFC3339Nano), why, journal.ErrDamaged)
}

func (l Log) checkHead(r journal.Record, chain sign.Digest) error {
	if r.Kind != Head || r.Peer != 0 {
		return nil
	}
	at, signed, err := OpenHead(l.Keys, l.Own, r.Body)
	if err == nil && (signed != chain || !at.Equal(r.Time)) {
		err = errors.New("the records before it are not the ones that were signed")
	}
	return l.damaged(r, err)
}

// Backward gives the records of each segment to visit, in order, beginning with the
// segment that holds a time and going back until done says so or the log ends.
func (l Log) Backward(at, notBefore time.Time, visit journal.Visitor, done func() bool) error {
	starts, err := l.Segments()
	n, _ := slices.BinarySearchFunc(starts, at, time.Time.Compare)
	for _, start := range slices.Backward(starts[:n]) {
		if err = l.Scan(start, start, visit); err != nil || done() || start.Before(notBefore) {
			break
		}
	}
	return err
}

// Holds reports whether the log has the records that one of its heads vouches for.
func (l Log) Holds(at time.Time, chain sign.Digest) (holds bool, err error) {
	err = l.Backward(at, at, func(r journal.Record, before sign.Digest) error {
		if holds = before == chain && r.Kind == Head; holds || r.Time.After(at) {
			return journal.ErrStop
		}
		return nil
	}, func() bool { return true })
	return holds, err
}

// Check reads every record and every checkpoint, and holds each to the signatures.
func (l Log) Check(each func(journal.Record) error) error {
	checkpoints, err := l.Checkpoints()
	if err != nil {
		return err
	}
	return l.Scan(time.Time{}, Forever, func(r journal.Record, chain sign.Digest) error {
		for ; len(checkpoints) > 0 && r.Time.After(checkpoints[0]); checkpoints = checkpoints[1:] {
			if signed, err := l.restore(New(l.Own), checkpoints[0]); err != nil {
				return err
			} else if signed != chain {
				return l.damaged(r, errors.New("it does not follow the checkpoint"))
			}
		}
		if err := l.checkHead(r, chain); err != nil {
			return err
		}
		return each(r)
	})
}
