package journal

import (
	"bytes"
	"compress/flate"
	"encoding/binary"
	"errors"
	"hash/crc32"
	"io"
	"time"

	"github.com/routeproof/routeproof/internal/promise/sign"
	"github.com/routeproof/routeproof/internal/promise/wire"
)

// A frame is what one write adds: its length, its last record's time, a checksum of
// all the rest, and some records, deflated.
const (
	frameHeader = 16
	// MaxBody is the limit on a record's body.
	MaxBody = 32 << 20
	// frameTarget is the size, before compression, at which a frame takes no more records.
	frameTarget = 1 << 20
	maxFrame    = MaxBody + 2*frameTarget
)

var castagnoli = crc32.MakeTable(crc32.Castagnoli)

// A Kind says what a record's body is. Its meaning is the caller's.
type Kind uint8

// A Record is one entry of the log. Times never go back.
type Record struct {
	Kind Kind
	Time time.Time
	// Peer is the neighbour that it is about, or 0.
	Peer uint32
	Body []byte
}

func (r Record) append(out []byte) []byte {
	return wire.AppendBlob(wire.AppendUint(wire.AppendTime(append(out, byte(r.Kind)), r.Time), r.Peer), r.Body)
}

// follow returns the chain's hash after a record.
func follow(chain sign.Digest, r Record) sign.Digest {
	return sign.Hash("log record", chain[:], r.append(nil))
}

func checksum(frame []byte) uint32 {
	return crc32.Update(crc32.Checksum(frame[:12], castagnoli), castagnoli, frame[frameHeader:])
}

// A packer makes frames, and keeps its buffers between them.
type packer struct {
	plain   []byte
	frame   bytes.Buffer
	deflate *flate.Writer
}

// pack returns a frame of the first records, which holds until the next call, and the rest.
func (p *packer) pack(records []Record) (frame []byte, rest []Record) {
	n := 0
	for p.plain = p.plain[:0]; n < len(records) && len(p.plain) < frameTarget; n++ {
		p.plain = records[n].append(p.plain)
	}
	p.frame.Reset()
	p.frame.Write(make([]byte, frameHeader))
	if p.deflate == nil {
		p.deflate, _ = flate.NewWriter(nil, 3) // the level is valid
	}
	p.deflate.Reset(&p.frame)
	_, _ = p.deflate.Write(p.plain) // a Buffer cannot fail
	_ = p.deflate.Close()
	frame = p.frame.Bytes()
	binary.BigEndian.PutUint32(frame, uint32(len(frame)-frameHeader))
	binary.BigEndian.PutUint64(frame[4:], uint64(records[n-1].Time.UnixMilli()))
	binary.BigEndian.PutUint32(frame[12:], checksum(frame))
	return frame, records[n:]
}

var errFrame = errors.New("a frame is cut short, or its checksum is wrong")

func frameSize(header []byte) int64 { return frameHeader + int64(binary.BigEndian.Uint32(header)) }

func frameTime(header []byte) int64 { return int64(binary.BigEndian.Uint64(header[4:])) }

func intact(frame []byte) bool { return checksum(frame) == binary.BigEndian.Uint32(frame[12:]) }

// readFrame returns io.EOF at a clean end.
func readFrame(in io.Reader) ([]byte, error) {
	var header [frameHeader]byte
	_, err := io.ReadFull(in, header[:])
	if err != nil && !errors.Is(err, io.ErrUnexpectedEOF) {
		return nil, err
	} else if err != nil || frameSize(header[:]) > maxFrame {
		return nil, errFrame
	}
	frame := append(make([]byte, 0, frameSize(header[:])), header[:]...)
	frame = frame[:cap(frame)]
	_, err = io.ReadFull(in, frame[frameHeader:])
	if errors.Is(err, io.EOF) || errors.Is(err, io.ErrUnexpectedEOF) || err == nil && !intact(frame) {
		return nil, errFrame
	}
	return frame, err
}

// An unpacker reads frames, and keeps its state between them.
type unpacker struct{ inflate io.ReadCloser }

func (u *unpacker) unpack(frame []byte) (records []Record, err error) {
	packed := bytes.NewReader(frame[frameHeader:])
	if resetter, ok := u.inflate.(flate.Resetter); !ok || resetter.Reset(packed, nil) != nil {
		u.inflate = flate.NewReader(packed)
	}
	plain, err := io.ReadAll(io.LimitReader(u.inflate, maxFrame))
	if err != nil {
		return nil, err
	}
	for r, size := wire.NewReader(plain), 0; size < len(plain); {
		record := Record{Kind(r.Bytes(1)[0]), r.Time(), r.Uint32(), r.Blob(MaxBody)}
		if r.Err() != nil {
			return nil, r.Err()
		}
		records, size = append(records, record), size+record.size()
	}
	return records, nil
}

func (r Record) size() int {
	var scratch [32]byte
	return len(wire.AppendUint(wire.AppendUint(wire.AppendTime(scratch[:1], r.Time), r.Peer), len(r.Body))) + len(r.Body)
}
