package recorder

import (
	"context"
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/routeproof/routeproof/internal/promise/mtt"
	"github.com/routeproof/routeproof/internal/promise/recorder/link"
	"github.com/routeproof/routeproof/internal/promise/recorder/routelog"
	"github.com/routeproof/routeproof/internal/promise/sign"
	"github.com/routeproof/routeproof/internal/sys/clock"
)

// maxSegment brings a checkpoint forward, so that a busy day does not make replays slow.
const maxSegment = 256 << 20

// commitOnTime commits at each multiple of the interval, whatever the routes do.
func (r *recorder) commitOnTime(ctx context.Context) error {
	var rotated uint64
	for {
		interval := r.config().Interval.Duration
		due := time.Now().Truncate(interval).Add(interval)
		if !clock.Sleep(ctx, time.Until(due)) {
			return nil
		}
		rotate := due.Sub(r.journal.Started()) >= r.config().Checkpoint.Duration || r.journal.Written()-rotated > maxSegment
		if rotate {
			rotated = r.journal.Written()
		}
		if err := r.commit(ctx, rotate); err != nil && ctx.Err() == nil {
			return err
		}
		r.mu.Lock()
		r.totals.missed += uint64(max(time.Since(due), 0) / interval)
		r.mu.Unlock()
	}
}

// A moment is all that commitments need, taken under the lock in no time.
type moment struct {
	at       time.Time
	chain    sign.Digest
	snapshot *routelog.Snapshot
	pledges  []held
	sessions map[uint32]standing
}

func (r *recorder) takeMoment(rotate bool) (m moment, err error) {
	r.mu.Lock()
	defer r.mu.Unlock()
	now := time.Now()
	r.assess(now)
	// Each kind has a millisecond of its own: two commitments for one time are evidence.
	m = moment{r.journal.Cut(now, time.Duration(len(kinds))*time.Millisecond), r.journal.Chain(), r.book.Snapshot(), r.pledges, map[uint32]standing{}}
	for asn, p := range r.peers {
		r.compare(p, now)
		s := standing{sound: now.Sub(p.doubted)}
		if len(p.mismatches) > maxDisputes {
			s.sound = 0
		} else if len(m.pledges) > 0 {
			s.disputes = maps.Clone(p.mismatches)
		}
		m.sessions[asn] = s
	}
	if rotate {
		err = r.journal.Rotate(m.at)
	}
	return m, err
}

func (r *recorder) commit(ctx context.Context, rotate bool) error {
	began := time.Now()
	m, err := r.takeMoment(rotate)
	if err != nil {
		return err
	}
	m.snapshot.Merge(&r.mu)
	r.mu.Lock()
	r.book.Adopt(m.snapshot)
	for _, a := range r.book.Sessions {
		a.In.Forget(m.at.Add(-r.longestWindow()))
		a.Out.Forget(m.at.Add(-r.longestWindow()))
	}
	r.mu.Unlock()

	for i, h := range m.pledges {
		c := routelog.Commit{Kind: h.kind, Time: m.at.Add(time.Duration(i) * time.Millisecond), Seed: mtt.NewSeed()}
		c.Down, c.Picks = choose(h, m.snapshot, m.sessions, c.Time)
		round, err := h.Commit(ctx, stateOf(h, m.snapshot, c), c.Time, c.Seed)
		if err != nil {
			return fmt.Errorf("commit to the routes: %w", err)
		}
		c.Signed = round.Signed
		r.publish(h, c, time.Since(began))
	}
	r.publishHead()
	if rotate {
		r.checkpoint(m)
	}
	return nil
}

func (r *recorder) publish(h held, c routelog.Commit, took time.Duration) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.record(routelog.Committed, 0, c.Encode())
	for asn, p := range r.peers {
		if slices.Contains(h.Producers, asn) {
			r.send(p.out, link.Commitment, routelog.Tagged{Kind: h.kind, Data: c.Signed}.Append(nil))
		}
	}
	r.totals.commitments++
	r.totals.committed, r.totals.committing = c.Time, took
	r.log.Debug("committed", "kind", h.kind, "time", c.Time, "left_out", c.Down, "from_window", len(c.Picks), "took", took)
}

// publishHead signs the log so far, and leaves that with every neighbour.
func (r *recorder) publishHead() {
	r.mu.Lock()
	defer r.mu.Unlock()
	defer nudge(r.kick)
	head := routelog.SignHead(r.key, r.journal.Now(time.Now()), r.journal.Chain())
	r.journal.Append(routelog.Head, 0, head)
	for _, p := range r.peers {
		r.send(p.out, link.Head, head)
	}
}

// checkpoint may fail, as the one before it serves until the next.
func (r *recorder) checkpoint(m moment) {
	data := m.snapshot.Checkpoint(r.key, m.at, m.chain)
	err := r.journal.SaveCheckpoint(m.at, data)
	r.mu.Lock()
	r.totals.checkpoint = len(data)
	// A view of a commitment begins up to two windows before it.
	horizon := m.at.Add(-r.config().Retention.Duration - 2*r.longestWindow())
	r.mu.Unlock()
	if err == nil {
		err = r.journal.Prune(horizon, routelog.Margin)
	}
	if err != nil {
		r.log.Error("write a checkpoint, or remove old ones; check the disk under state_dir", "error", err.Error())
	}
}
