// Package wire encodes the fields of SPIDeR's binary formats. Each value has
// exactly one encoding, and a Reader refuses any other.
package wire

import (
	"encoding/binary"
	"errors"
	"fmt"
	"net/netip"
	"time"
)

const (
	firstIPv6 = 64  // a prefix's first byte is its length, plus this for IPv6
	noPrefix  = 255 // the first and only byte of the zero Prefix
	lastMilli = 253402300799999
)

// AppendUint appends a number as a varint.
func AppendUint[T ~int | ~uint8 | ~uint32 | ~uint64](out []byte, n T) []byte {
	return binary.AppendUvarint(out, uint64(n))
}

// AppendBool appends 0 or 1.
func AppendBool(out []byte, b bool) []byte {
	if b {
		return append(out, 1)
	}
	return append(out, 0)
}

// AppendBlob appends a length and that many bytes.
func AppendBlob[T ~string | ~[]byte](out []byte, b T) []byte {
	return append(AppendUint(out, len(b)), b...)
}

// AppendTime appends the milliseconds since 1970.
func AppendTime(out []byte, t time.Time) []byte { return AppendUint(out, uint64(t.UnixMilli())) }

// AppendPrefix appends a masked prefix, or the zero Prefix.
func AppendPrefix(out []byte, p netip.Prefix) []byte {
	address, size := p.Addr().As16(), (p.Bits()+7)/8
	switch {
	case !p.IsValid():
		return append(out, noPrefix)
	case p.Addr().Is4():
		return append(append(out, byte(p.Bits())), address[12:12+size]...)
	}
	return append(append(out, byte(firstIPv6+p.Bits())), address[:size]...)
}

// AppendList appends a count and each item.
func AppendList[T any](out []byte, items []T, each func([]byte, T) []byte) []byte {
	out = AppendUint(out, len(items))
	for _, item := range items {
		out = each(out, item)
	}
	return out
}

// ErrShort means that the data ends inside a field.
var ErrShort = errors.New("it is truncated")

// A Reader reads fields. After the first error it yields zeros.
type Reader struct {
	data []byte
	err  error
}

// NewReader reads data, which the results may share.
func NewReader(data []byte) *Reader { return &Reader{data: data} }

// Fail records an error, unless there is one.
func (r *Reader) Fail(format string, args ...any) {
	if r.err == nil {
		r.data, r.err = nil, fmt.Errorf(format, args...)
	}
}

// Err is the first error.
func (r *Reader) Err() error { return r.err }

// End is Err, for a reader that should have nothing left.
func (r *Reader) End() error {
	if len(r.data) > 0 {
		r.Fail("it has %d bytes too many", len(r.data))
	}
	return r.err
}

var zeros [64]byte

// Bytes reads n bytes. On an error it yields n zeros, up to 64.
func (r *Reader) Bytes(n int) []byte {
	if n > len(r.data) {
		r.Fail("%w", ErrShort)
		return zeros[:min(n, len(zeros))]
	}
	field := r.data[:n:n]
	r.data = r.data[n:]
	return field
}

// Hash reads 32 bytes.
func (r *Reader) Hash() [32]byte { return [32]byte(r.Bytes(32)) }

// Uint reads a number up to limit.
func (r *Reader) Uint(limit uint64) uint64 {
	n, size := binary.Uvarint(r.data)
	switch {
	case size == 0:
		r.Fail("%w", ErrShort)
	case size < 0 || size > 1 && r.data[size-1] == 0:
		r.Fail("a number is malformed")
	case n > limit:
		r.Fail("a field is %d, and its limit is %d", n, limit)
	default:
		r.data = r.data[size:]
		return n
	}
	return 0
}

// Int reads a number up to limit.
func (r *Reader) Int(limit int) int { return int(r.Uint(uint64(limit))) }

// Uint32 reads an AS number or the like.
func (r *Reader) Uint32() uint32 { return uint32(r.Uint(1<<32 - 1)) }

// Bool reads 0 or 1.
func (r *Reader) Bool() bool { return r.Uint(1) == 1 }

// Blob reads a length up to limit, and that many bytes.
func (r *Reader) Blob(limit int) []byte {
	if b := r.Bytes(r.Int(limit)); r.err == nil && len(b) > 0 {
		return b
	}
	return nil
}

// Name reads printable ASCII, which is safe to show on a terminal.
func (r *Reader) Name(limit int) string {
	name := r.Blob(limit)
	for _, c := range name {
		if c < ' ' || c > '~' {
			r.Fail("a name is not printable ASCII")
			return ""
		}
	}
	return string(name)
}

// Time reads a time, in UTC.
func (r *Reader) Time() time.Time { return time.UnixMilli(int64(r.Uint(lastMilli))).UTC() }

// OptionalPrefix reads a prefix, or the zero Prefix.
func (r *Reader) OptionalPrefix() (p netip.Prefix) {
	var address [16]byte
	switch bits := int(r.Bytes(1)[0]); {
	case bits == noPrefix:
		return p
	case bits <= 32:
		copy(address[:], r.Bytes((bits+7)/8))
		p = netip.PrefixFrom(netip.AddrFrom4([4]byte(address[:])), bits)
	case bits >= firstIPv6 && bits <= firstIPv6+128:
		copy(address[:], r.Bytes((bits-firstIPv6+7)/8))
		p = netip.PrefixFrom(netip.AddrFrom16(address), bits-firstIPv6)
	}
	if !p.IsValid() || p != p.Masked() {
		r.Fail("a prefix is malformed")
	}
	return p
}

// Prefix reads a prefix.
func (r *Reader) Prefix() netip.Prefix {
	p := r.OptionalPrefix()
	if !p.IsValid() {
		r.Fail("a prefix is missing")
	}
	return p
}

// List reads a count up to limit and each item. It allocates only for items that are there.
func List[T any](r *Reader, limit int, each func(*Reader) T) (items []T) {
	for n := r.Int(limit); n > 0; n-- {
		item := each(r)
		if r.err != nil {
			return nil
		}
		items = append(items, item)
	}
	return items
}

// Ascending reads a list that must be in order and without repeats.
func Ascending[T any](r *Reader, limit int, each func(*Reader) T, compare func(a, b T) int) []T {
	list := List(r, limit, each)
	for i := 1; i < len(list); i++ {
		if compare(list[i-1], list[i]) >= 0 {
			r.Fail("a list is out of order")
		}
	}
	return list
}
