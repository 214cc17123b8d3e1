// Package journal is the recorder's log: records in order of time, chained by a
// hash, in segments that each begin at a checkpoint.
package journal

import (
	"errors"
	"fmt"
	"os"
	"sync"
	"sync/atomic"
	"time"

	"github.com/routeproof/routeproof/internal/ops/statedir"
	"github.com/routeproof/routeproof/internal/promise/sign"
)

// A Journal appends to a log. It is safe for concurrent use.
type Journal struct {
	Dir
	// Dropped is the size of the unfinished write that Open cut off.
	Dropped int64
	written atomic.Uint64

	// disk is held while writing, and taken before mu.
	disk   sync.Mutex
	file   *os.File
	packer packer
	failed error

	mu      sync.Mutex
	pending []Record
	chain   sign.Digest
	clock   time.Time
	start   time.Time // of the segment
}

// Open continues the log in dir, or begins one.
func Open(dir Dir, now time.Time) (*Journal, error) {
	if err := statedir.Mkdir(string(dir)); err != nil {
		return nil, err
	}
	starts, err := dir.list(segmentSuffix)
	if err != nil {
		return nil, err
	}
	j := &Journal{Dir: dir}
	if len(starts) == 0 {
		return j, j.begin(j.Cut(now, 0))
	}
	j.start = starts[len(starts)-1]
	j.clock = j.start.Add(time.Millisecond)
	end, err := dir.scanSegment(j.start, true, &j.chain, false, func(r Record, _ sign.Digest) error { j.clock = r.Time; return nil })
	if err != nil {
		return nil, err
	}
	if j.file, err = os.OpenFile(dir.path(j.start, segmentSuffix), os.O_WRONLY|os.O_APPEND, 0); err != nil {
		return nil, err
	}
	info, err := j.file.Stat()
	if err == nil {
		// What a killed process wrote may not have reached the disk, and it is about to be acknowledged.
		j.Dropped, err = info.Size()-end, errors.Join(j.file.Truncate(end), j.file.Sync())
	}
	if err != nil {
		return nil, errors.Join(err, j.file.Close())
	}
	return j, nil
}

func (j *Journal) begin(start time.Time) (err error) {
	path := j.path(start, segmentSuffix)
	if err = statedir.WriteFile(path, append([]byte(segmentMagic), j.chain[:]...)); err == nil {
		j.file, err = os.OpenFile(path, os.O_WRONLY|os.O_APPEND, 0)
	}
	j.start = start
	return err
}

func (j *Journal) advance(now time.Time) time.Time {
	if now = now.UTC().Truncate(time.Millisecond); now.After(j.clock) {
		j.clock = now
	}
	return j.clock
}

// Now is the log's time: the machine's, unless that has gone back.
func (j *Journal) Now(now time.Time) time.Time {
	j.mu.Lock()
	defer j.mu.Unlock()
	return j.advance(now)
}

// Cut returns a time that no record so far is after. Every later record is more than
// gap after it.
func (j *Journal) Cut(now time.Time, gap time.Duration) time.Time {
	j.mu.Lock()
	defer j.mu.Unlock()
	at := j.advance(now)
	j.clock = at.Add(gap + time.Millisecond)
	return at
}

// Append adds a record at the log's time, and returns it. It is durable after Sync.
func (j *Journal) Append(kind Kind, peer uint32, body []byte) Record {
	j.mu.Lock()
	defer j.mu.Unlock()
	r := Record{kind, j.clock, peer, body}
	j.pending, j.chain = append(j.pending, r), follow(j.chain, r)
	return r
}

// Chain is the hash of all records so far.
func (j *Journal) Chain() sign.Digest {
	j.mu.Lock()
	defer j.mu.Unlock()
	return j.chain
}

// Started is when the present segment began.
func (j *Journal) Started() time.Time {
	j.mu.Lock()
	defer j.mu.Unlock()
	return j.start
}

// Written counts the bytes added since Open.
func (j *Journal) Written() uint64 { return j.written.Load() }

// Sync returns once all that has been appended is on disk. After one failure it always fails.
func (j *Journal) Sync() error {
	j.disk.Lock()
	defer j.disk.Unlock()
	j.mu.Lock()
	records := j.pending
	j.pending = nil
	j.mu.Unlock()
	return j.write(records)
}

// write syncs each frame before the next, so that only the last can be torn.
func (j *Journal) write(records []Record) error {
	for len(records) > 0 && j.failed == nil {
		var frame []byte
		frame, records = j.packer.pack(records)
		_, err := j.file.Write(frame)
		if err == nil {
			err = j.file.Sync()
		}
		j.fail(err)
		j.written.Add(uint64(len(frame)))
	}
	return j.failed
}

func (j *Journal) fail(err error) {
	if err != nil && j.failed == nil {
		j.failed = fmt.Errorf("write the log: %w; check the disk under state_dir, or lower retention", err)
	}
}

// Rotate begins a segment at a time from Cut. Nothing may have been appended since.
func (j *Journal) Rotate(cut time.Time) error {
	j.disk.Lock()
	defer j.disk.Unlock()
	j.mu.Lock()
	defer j.mu.Unlock()
	if j.write(j.pending) == nil {
		j.fail(errors.Join(j.file.Close(), j.begin(cut)))
	}
	j.pending = nil
	return j.failed
}

// Close syncs first.
func (j *Journal) Close() error { return errors.Join(j.Sync(), j.file.Close()) }
