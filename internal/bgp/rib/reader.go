package rib

import (
	"bufio"
	"bytes"
	"compress/bzip2"
	"compress/gzip"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"net/netip"
	"slices"

	"github.com/osrg/gobgp/v4/pkg/packet/bmp"
	"github.com/osrg/gobgp/v4/pkg/packet/mrt"
)

// maxRecord is the limit on one MRT record or BMP message.
const maxRecord = 16 << 20

// A Reader reads an MRT file or a BMP stream, a record at a time.
type Reader struct {
	Decoder
	in     *bufio.Reader
	isBMP  bool
	offset int64
	record []byte

	index   []netip.Addr           // an MRT table's peers
	addPath map[Peer][2]bool       // a BMP stream's peers
	local   map[session]netip.Addr // the router's end of those at link-local addresses
}

// A RecordError is a malformed record. Reading can go on after it.
type RecordError struct {
	Offset int64
	Err    error
}

func (e RecordError) Error() string {
	return fmt.Sprintf("the record at offset %d is malformed: %v", e.Offset, e.Err)
}

// NewBMPReader reads a live BMP stream.
func NewBMPReader(in io.Reader) *Reader {
	return &Reader{in: bufio.NewReaderSize(in, 1<<16), isBMP: true, addPath: map[Peer][2]bool{}, local: map[session]netip.Addr{}}
}

// NewReader finds the format and the compression by content. Offsets in errors
// count bytes after decompression.
func NewReader(in io.Reader) (*Reader, error) {
	r := NewBMPReader(in)
	head, _ := r.in.Peek(10)
	switch {
	case bytes.HasPrefix(head, []byte{0x1f, 0x8b, 8}):
		unzipped, err := gzip.NewReader(r.in)
		if err != nil {
			return nil, fmt.Errorf("it is truncated or damaged at offset 0, in its gzip header (%w)", err)
		}
		r = NewBMPReader(unzipped)
	// An MRT timestamp of April 2005 begins with "BZh" too.
	case bytes.HasPrefix(head, []byte("BZh")) && (len(head) < 5 || head[4] != 0):
		r = NewBMPReader(bzip2.NewReader(r.in))
	}
	head, _ = r.in.Peek(bmp.BMP_HEADER_SIZE)
	known := []mrt.MRTType{mrt.TABLE_DUMP, mrt.TABLE_DUMPv2, mrt.BGP4MP, mrt.BGP4MP_ET}
	switch {
	case len(head) < bmp.BMP_HEADER_SIZE: // empty, or Next finds it truncated
	case slices.Contains(known, mrt.MRTType(binary.BigEndian.Uint16(head[4:]))):
		r.isBMP = false
	case head[0] != bmp.BMP_VERSION || head[1] != 0:
		return nil, errors.New("it is neither MRT with BGP routes nor a BMP stream of version 3")
	}
	return r, nil
}

// Buffered reports whether Next has data at hand.
func (r *Reader) Buffered() bool { return r.in.Buffered() > 0 }

// Next appends the events of one record to Events. It returns io.EOF only at a
// clean end.
func (r *Reader) Next() error {
	if err := r.readRecord(); err != nil {
		return err
	}
	decode, before := r.mrtRecord, len(r.Events)
	if r.isBMP {
		decode = r.bmpMessage
	}
	err := decode(r.record)
	if err != nil {
		r.Events, err = r.Events[:before], RecordError{r.offset, err}
	}
	r.offset += int64(len(r.record))
	return err
}

func (r *Reader) readRecord() error {
	headerSize := mrt.MRT_COMMON_HEADER_LEN
	if r.isBMP {
		headerSize = bmp.BMP_HEADER_SIZE
	}
	head, err := r.in.Peek(headerSize)
	if len(head) == 0 && errors.Is(err, io.EOF) {
		return io.EOF
	}
	if err == nil {
		size := int64(headerSize) + int64(binary.BigEndian.Uint32(head[headerSize-4:]))
		if r.isBMP {
			if size = int64(binary.BigEndian.Uint32(head[1:])); head[0] != bmp.BMP_VERSION {
				return fmt.Errorf("at offset %d there is no BMP message of version 3", r.offset)
			}
		}
		if size < int64(headerSize) || size > maxRecord {
			return fmt.Errorf("the record at offset %d claims %d bytes, and the limit is %d", r.offset, size, maxRecord)
		}
		r.record = slices.Grow(r.record[:0], int(size))[:size]
		_, err = io.ReadFull(r.in, r.record)
	}
	switch {
	case errors.Is(err, io.EOF), errors.Is(err, io.ErrUnexpectedEOF):
		return fmt.Errorf("it is truncated in the record at offset %d", r.offset)
	case err != nil:
		return fmt.Errorf("at offset %d: %w", r.offset, err)
	}
	return nil
}
