package journal

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/routeproof/routeproof/internal/ops/statedir"
)

const (
	segmentSuffix    = ".log"
	checkpointSuffix = ".checkpoint"
	segmentMagic     = "routeproof spider log v1\n"
)

// A Dir is a log's folder. It can be read while a Journal appends.
type Dir string

func (d Dir) path(start time.Time, suffix string) string {
	return filepath.Join(string(d), fmt.Sprintf("%015d%s", start.UnixMilli(), suffix))
}

// list returns the times in the names of one sort of file, in order.
func (d Dir) list(suffix string) (starts []time.Time, err error) {
	entries, err := os.ReadDir(string(d))
	for _, e := range entries {
		name, ok := strings.CutSuffix(e.Name(), suffix)
		if ms, err := strconv.ParseInt(name, 10, 64); ok && err == nil && len(name) == 15 {
			starts = append(starts, time.UnixMilli(ms).UTC())
		}
	}
	return starts, err
}

// Segments returns when each segment begins. Its records are after that.
func (d Dir) Segments() ([]time.Time, error) { return d.list(segmentSuffix) }

// Checkpoints returns their times, in order.
func (d Dir) Checkpoints() ([]time.Time, error) { return d.list(checkpointSuffix) }

// CheckpointPath is the file of the checkpoint at the start of a segment.
func (d Dir) CheckpointPath(start time.Time) string { return d.path(start, checkpointSuffix) }

// SaveCheckpoint stores the state at the start of a segment.
func (d Dir) SaveCheckpoint(start time.Time, data []byte) error {
	return statedir.WriteFile(d.CheckpointPath(start), data)
}

// Prune removes the checkpoints that no replay to horizon or later needs. It keeps
// the segments for a margin longer, for the messages in them.
func (d Dir) Prune(horizon time.Time, margin time.Duration) error {
	checkpoints, err1 := d.Checkpoints()
	segments, err2 := d.Segments()
	err := errors.Join(err1, err2)
	for ; err == nil && len(checkpoints) > 1 && !checkpoints[1].After(horizon); checkpoints = checkpoints[1:] {
		err = os.Remove(d.CheckpointPath(checkpoints[0]))
	}
	for ; err == nil && len(checkpoints) > 0 && len(segments) > 1 && !segments[1].After(checkpoints[0].Add(-margin)); segments = segments[1:] {
		err = os.Remove(d.path(segments[0], segmentSuffix))
	}
	return err
}

// Size is the bytes of all files.
func (d Dir) Size() (size int64) {
	entries, _ := os.ReadDir(string(d)) // none, then
	for e := range slices.Values(entries) {
		if info, err := e.Info(); err == nil {
			size += info.Size()
		}
	}
	return size
}
