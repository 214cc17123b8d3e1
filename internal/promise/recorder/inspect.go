package recorder

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/routeproof/routeproof/internal/ops/status"
	"github.com/routeproof/routeproof/internal/promise/plural"
	"github.com/routeproof/routeproof/internal/promise/recorder/elector"
	"github.com/routeproof/routeproof/internal/promise/recorder/journal"
	"github.com/routeproof/routeproof/internal/promise/recorder/routelog"
	"github.com/routeproof/routeproof/internal/promise/sign"
)

// An Inspection is what a whole reading of the log found.
type Inspection struct {
	Bytes       int64 `json:"bytes"`
	Checkpoints int   `json:"checkpoints"`
	Records     int   `json:"records"`
	// SignedUntil is the time of the last signed head. Later records have only checksums.
	SignedUntil time.Time `json:"signed_until,omitzero"`
	Commitments int       `json:"commitments"`
	First       time.Time `json:"first_commitment,omitzero"`
	Last        time.Time `json:"last_commitment,omitzero"`
	// Rebuilt are the commitments that a replay gave again, bit for bit.
	Rebuilt []time.Time `json:"rebuilt"`
}

// Inspect checks the chain, the signed heads and the checkpoints of a log, which may be in
// use. It rebuilds the last commitment up to a time, or with all, every retained one.
func Inspect(ctx context.Context, cfg *Config, at time.Time, all bool) (in Inspection, err error) {
	key, err := sign.LoadKey(cfg.keyPath)
	if err != nil {
		return in, fmt.Errorf("%w; run this as root, on a recorder that has been started", err)
	}
	log := routelog.Of(key, cfg.logDir())
	checkpoints, err := log.Checkpoints()
	if err != nil || len(checkpoints) == 0 {
		return in, fmt.Errorf("%s holds no log; run this as root, on a recorder that has been started", log.Dir)
	}
	in = Inspection{Bytes: log.Size(), Checkpoints: len(checkpoints), Rebuilt: []time.Time{}}
	var wanted []time.Time
	if err := log.Check(func(r journal.Record) error {
		if in.Records++; r.Kind == routelog.Head && r.Peer == 0 {
			in.SignedUntil = r.Time
		} else if r.Kind != routelog.Committed {
			return ctx.Err()
		} else if c, err := routelog.DecodeCommit(r.Body); err != nil {
			return err
		} else if c.Time.After(checkpoints[0].Add(time.Duration(len(routelog.Schemes)) * time.Millisecond)) {
			if in.Commitments, in.Last = in.Commitments+1, c.Time; in.First.IsZero() {
				in.First = c.Time
			}
			if all {
				wanted = append(wanted, c.Time)
			} else if at.IsZero() || c.Time.Truncate(time.Second).Compare(at) <= 0 {
				wanted = append(wanted[:0], c.Time)
			}
		}
		return nil
	}); err != nil {
		return in, err
	}
	if len(wanted) == 0 && !at.IsZero() {
		return in, errors.New("the log has no commitment so early; give a later time")
	}
	for _, t := range wanted {
		if err := elector.Rebuilds(ctx, log, key, t); err != nil {
			return in, fmt.Errorf("the commitment of %s: %w", status.Stamp(t), err)
		}
		in.Rebuilt = append(in.Rebuilt, t)
	}
	return in, nil
}

// Text is the inspection as a terminal shows it.
func (in Inspection) Text() string {
	text := fmt.Sprintf("The log is intact: %s and %s in %.1f MB.\n", plural.Count(in.Records, "record", "records"), plural.Count(in.Checkpoints, "checkpoint", "checkpoints"), float64(in.Bytes)/1e6)
	if !in.SignedUntil.IsZero() {
		text += fmt.Sprintf("It is signed up to %s.\n", status.Stamp(in.SignedUntil))
	}
	if in.Commitments > 0 {
		text += fmt.Sprintf("It has %s, from %s to %s.\n", plural.Count(in.Commitments, "commitment", "commitments"), status.Stamp(in.First), status.Stamp(in.Last))
	}
	if n := len(in.Rebuilt); n > 0 {
		text += fmt.Sprintf("A replay rebuilt %s, the last of %s.\n", plural.Count(n, "commitment", "commitments"), status.Stamp(in.Rebuilt[n-1]))
	}
	return text
}
