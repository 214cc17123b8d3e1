// Package answered remembers, across a crash, which tuples a prover has answered.
//
// Grants that expire together share a file, answered-<unix time>. After a
// header, it holds a record for each grant: 16 bytes of ID, the count and a
// CRC-32 of both as little-endian 32-bit words, then a bit for each tuple, padded
// to 8 bytes. The file is mapped into memory, so a mark costs no system call and
// survives the process. A power cut may lose the last marks; a second reply to
// such a tuple counts for nothing at its verifier.
package answered

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"
	"os"
	"path/filepath"
	"time"

	"golang.org/x/sys/unix"

	"github.com/routeproof/routeproof/internal/ops/statedir"
	"github.com/routeproof/routeproof/internal/probe/protocol"
)

const (
	header     = "routeproof answered v1\n\x00"
	nameFormat = "answered-%d"
	recordHead = 24
	// mapSize is address space, not memory. It lets a file grow without moving.
	mapSize = 1 << 30
)

// Bits holds a mark for each tuple of one grant.
type Bits []byte

// Mark sets bit i, and reports whether it was clear.
func (b Bits) Mark(i uint32) bool {
	mask := byte(1) << (i % 8)
	fresh := b[i/8]&mask == 0
	b[i/8] |= mask
	return fresh
}

type file struct {
	*os.File
	memory []byte
	size   int
	grants map[protocol.GrantID]Bits
}

// A Log is not safe for concurrent use, but marking its Bits is independent of it.
type Log struct {
	dir   string
	files map[int64]*file
}

// New returns the log in dir. Its files are opened as needed.
func New(dir string) *Log { return &Log{dir: dir, files: map[int64]*file{}} }

func bitsSize(count uint32) int { return (int(count) + 63) / 64 * 8 }

// Bits returns the marks of a grant, which stay valid until it expires or Close.
func (l *Log) Bits(g protocol.Grant) (Bits, error) {
	f := l.files[g.Expires.Unix()]
	if f == nil {
		var err error
		if f, err = open(filepath.Join(l.dir, fmt.Sprintf(nameFormat, g.Expires.Unix()))); err != nil {
			return nil, err
		}
		l.files[g.Expires.Unix()] = f
	}
	if bits := f.grants[g.ID]; len(bits) == bitsSize(g.Count) {
		return bits, nil
	}

	// Writing the zeros claims the disk blocks now, when a full disk is only an error.
	record := make([]byte, recordHead+bitsSize(g.Count))
	copy(record, g.ID[:])
	binary.LittleEndian.PutUint32(record[16:], g.Count)
	binary.LittleEndian.PutUint32(record[20:], crc32.ChecksumIEEE(record[:20]))
	if f.size+len(record) > mapSize {
		return nil, fmt.Errorf("%s is full; lower the portal's quotas", f.Name())
	}
	if _, err := f.WriteAt(record, int64(f.size)); err != nil {
		_ = f.Truncate(int64(f.size))
		return nil, fmt.Errorf("%w; free some space under state_dir", err)
	}
	f.grants[g.ID] = f.memory[f.size+recordHead : f.size+len(record)]
	f.size += len(record)
	return f.grants[g.ID], nil
}

func open(path string) (_ *file, err error) {
	if _, err := os.Stat(path); errors.Is(err, os.ErrNotExist) {
		if err := statedir.WriteFile(path, []byte(header)); err != nil {
			return nil, fmt.Errorf("%w; free some space under state_dir", err)
		}
	}
	f := new(file)
	if f.File, err = os.OpenFile(path, os.O_RDWR, 0); err != nil {
		return nil, err
	}
	defer func() {
		if err != nil {
			_ = f.close()
		}
	}()
	info, err := f.Stat()
	if err != nil {
		return nil, err
	}
	if f.memory, err = unix.Mmap(int(f.Fd()), 0, mapSize, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_SHARED); err != nil {
		return nil, fmt.Errorf("map %s: %w", path, err)
	}
	if f.grants, f.size, err = parse(f.memory[:min(info.Size(), mapSize)]); err != nil {
		return nil, fmt.Errorf("%s %w; delete it, at the cost that a replayed tag may get a second reply", path, err)
	}
	return f, f.Truncate(int64(f.size))
}

// parse returns the whole records and where they end. A crash may have left part
// of a last one, which no reply relied on.
func parse(data []byte) (grants map[protocol.GrantID]Bits, end int, err error) {
	if !bytes.HasPrefix(data, []byte(header)) {
		return nil, 0, errors.New("is damaged, or from a newer routeproof")
	}
	grants, end = map[protocol.GrantID]Bits{}, len(header)
	for rest := data[end:]; len(rest) >= recordHead && [recordHead]byte(rest) != [recordHead]byte{}; rest = data[end:] {
		if crc32.ChecksumIEEE(rest[:20]) != binary.LittleEndian.Uint32(rest[20:]) {
			return nil, 0, fmt.Errorf("is damaged at offset %d", end)
		}
		size := recordHead + bitsSize(binary.LittleEndian.Uint32(rest[16:]))
		if size > len(rest) {
			break
		}
		grants[protocol.GrantID(rest)] = rest[recordHead:size]
		end += size
	}
	return grants, end, nil
}

func (f *file) close() (err error) {
	if f.memory != nil {
		err = unix.Munmap(f.memory)
	}
	return errors.Join(err, f.Close())
}

// Expire deletes the marks of grants that expired by now. Their Bits must no longer be in use.
func (l *Log) Expire(now time.Time) error {
	entries, err := os.ReadDir(l.dir)
	for _, entry := range entries {
		var expires int64
		if _, e := fmt.Sscanf(entry.Name(), nameFormat, &expires); e != nil || expires > now.Unix() {
			continue
		}
		if f := l.files[expires]; f != nil {
			err = errors.Join(err, f.close())
			delete(l.files, expires)
		}
		err = errors.Join(err, os.Remove(filepath.Join(l.dir, entry.Name())))
	}
	return err
}

// Close flushes and closes every file.
func (l *Log) Close() (err error) {
	for _, f := range l.files {
		err = errors.Join(err, f.Sync(), f.close())
	}
	clear(l.files)
	return err
}
