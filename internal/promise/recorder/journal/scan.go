package journal

import (
	"bufio"
	"errors"
	"fmt"
	"io"
	"os"
	"slices"
	"time"

	"github.com/routeproof/routeproof/internal/promise/sign"
)

const segmentHeader = len(segmentMagic) + len(sign.Digest{})

// ErrDamaged means that a log is not as it was written.
var ErrDamaged = errors.New("restore it from a backup, or move the log's folder away to begin a new log")

// ErrStop ends a scan without an error.
var ErrStop = errors.New("stop")

// A Visitor is given a record, and the chain's hash before it.
type Visitor func(r Record, chain sign.Digest) error

// Scan visits the records of the segments that begin from one time up to and
// including another, and checks that each segment follows the one before.
func (d Dir) Scan(from, to time.Time, visit Visitor) error {
	starts, err := d.Segments()
	var chain sign.Digest
	for i, linked := 0, false; i < len(starts) && err == nil; i++ {
		if !starts[i].Before(from) && !starts[i].After(to) {
			_, err = d.scanSegment(starts[i], i == len(starts)-1, &chain, linked, visit)
			linked = true
		}
	}
	if errors.Is(err, ErrStop) {
		return nil
	}
	return err
}

// scanSegment moves chain on, and returns where the last whole frame ends.
func (d Dir) scanSegment(start time.Time, last bool, chain *sign.Digest, linked bool, visit Visitor) (end int64, err error) {
	path := d.path(start, segmentSuffix)
	damaged := func(why error) error {
		return fmt.Errorf("%s is damaged at byte %d: %w; %w", path, end, why, ErrDamaged)
	}
	f, err := os.Open(path)
	if err != nil {
		return 0, err
	}
	defer f.Close()
	info, err := f.Stat()
	if err != nil {
		return 0, err
	}
	// What is appended meanwhile is left out, so that it cannot look like more after a torn frame.
	in, header := bufio.NewReaderSize(io.LimitReader(f, info.Size()), 1<<16), make([]byte, segmentHeader)
	if _, err := io.ReadFull(in, header); err != nil || string(header[:len(segmentMagic)]) != segmentMagic {
		return 0, damaged(errors.New("it is not a log of version 1"))
	}
	if first := sign.Digest(header[len(segmentMagic):]); !linked {
		*chain = first
	} else if first != *chain {
		return 0, damaged(errors.New("it does not follow the segment before it"))
	}
	var u unpacker
	for end = int64(segmentHeader); ; {
		frame, err := readFrame(in)
		switch {
		case errors.Is(err, io.EOF), errors.Is(err, errFrame) && last && torn(f, end, info.Size()):
			return end, nil
		case errors.Is(err, errFrame):
			return end, damaged(err)
		case err != nil:
			return end, err
		}
		records, err := u.unpack(frame)
		if err != nil {
			return end, damaged(err)
		}
		for _, r := range records {
			if err := visit(r, *chain); err != nil {
				return end, err
			}
			*chain = follow(*chain, r)
		}
		end += int64(len(frame))
	}
}

// torn reports whether a bad frame can be an unfinished write: no good one follows it.
func torn(f *os.File, from, size int64) bool {
	if size-from > maxFrame {
		return false
	}
	tail := make([]byte, size-from)
	if _, err := f.ReadAt(tail, from); err != nil {
		return false
	}
	for ; len(tail) > frameHeader; tail = tail[1:] {
		// A time in milliseconds begins with two zeros, which spares most checksums.
		if n := frameSize(tail); tail[4]|tail[5] == 0 && n > frameHeader && n <= int64(len(tail)) && intact(tail[:n]) {
			return false
		}
	}
	return true
}

// A Finder reads the records of single moments. It is not safe for concurrent use.
type Finder struct {
	Dir
	unpacker
	starts []time.Time
	index  map[time.Time][]mark
}

// A mark is where a frame is, and its last record's time.
type mark struct{ offset, time int64 }

// At returns the records of exactly one time, in order. It does not check the chain.
func (f *Finder) At(at time.Time) (found []Record, err error) {
	if f.index == nil {
		if f.starts, err = f.Segments(); err != nil {
			return nil, err
		}
		f.index = map[time.Time][]mark{}
	}
	n, _ := slices.BinarySearchFunc(f.starts, at, time.Time.Compare)
	if n == 0 {
		return nil, nil
	}
	start := f.starts[n-1]
	file, err := os.Open(f.path(start, segmentSuffix))
	if err != nil {
		return nil, err
	}
	defer file.Close()
	if f.index[start] == nil {
		f.index[start] = marks(file)
	}
	i, _ := slices.BinarySearchFunc(f.index[start], at.UnixMilli(), func(m mark, ms int64) int { return int(min(max(m.time-ms, -1), 1)) })
	for _, m := range f.index[start][i:] {
		frame, err := readFrame(io.NewSectionReader(file, m.offset, maxFrame))
		if err != nil {
			break // it is being written
		}
		records, err := f.unpack(frame)
		if err != nil {
			return nil, err
		}
		if found = append(found, slices.DeleteFunc(records, func(r Record) bool { return !r.Time.Equal(at) })...); m.time > at.UnixMilli() {
			break
		}
	}
	return found, nil
}

func marks(file *os.File) (all []mark) {
	var header [frameHeader]byte
	for offset := int64(segmentHeader); ; offset += frameSize(header[:]) {
		if _, err := file.ReadAt(header[:], offset); err != nil {
			return all
		}
		all = append(all, mark{offset, frameTime(header[:])})
	}
}
