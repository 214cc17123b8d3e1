package message

import (
	"encoding/binary"
	"errors"
	"fmt"
	"net/netip"
)

var be = binary.BigEndian

var (
	// ErrMalformed marks input that breaks a format.
	ErrMalformed = errors.New("malformed message")
	// ErrShort is for a field that is cut short.
	ErrShort = errors.New("a length runs past the end of its record")
)

// A Cursor reads big-endian fields. Past the end it yields zeros, and Err reports it.
type Cursor struct {
	Data []byte
	bad  bool
}

// More reports whether there is more to read.
func (c *Cursor) More() bool { return len(c.Data) > 0 }

// Fail marks the input as malformed, and ends it.
func (c *Cursor) Fail() { c.Data, c.bad = nil, true }

// Failed reports input that was short or malformed.
func (c *Cursor) Failed() bool { return c.bad }

// Err reports input that was short or malformed, or has bytes left over.
func (c *Cursor) Err(what string) error {
	if c.bad || c.More() {
		return fmt.Errorf("%w: %s", ErrMalformed, what)
	}
	return nil
}

// Bytes returns the next n bytes, without copying them.
func (c *Cursor) Bytes(n int) []byte {
	if n > len(c.Data) {
		c.Fail()
		return make([]byte, n)
	}
	field := c.Data[:n:n]
	c.Data = c.Data[n:]
	return field
}

// U8 reads one byte.
func (c *Cursor) U8() int { return int(c.Bytes(1)[0]) }

// U16 reads two bytes.
func (c *Cursor) U16() int { return int(be.Uint16(c.Bytes(2))) }

// U32 reads four bytes.
func (c *Cursor) U32() uint32 { return be.Uint32(c.Bytes(4)) }

// Below reads two bytes that must be less than limit.
func (c *Cursor) Below(limit int) int {
	n := c.U16()
	if n >= limit {
		c.Fail()
	}
	return n
}

// Addr reads a whole address.
func (c *Cursor) Addr(v6 bool) netip.Addr {
	if v6 {
		return netip.AddrFrom16([16]byte(c.Bytes(16)))
	}
	return netip.AddrFrom4([4]byte(c.Bytes(4)))
}

// NLRI reads a prefix as BGP writes it. Host bits are left as they came.
func (c *Cursor) NLRI(v6 bool) netip.Prefix {
	var raw [16]byte
	bits := c.U8()
	copy(raw[:], c.Bytes((bits+7)/8))
	addr := netip.AddrFrom16(raw)
	if !v6 {
		addr = netip.AddrFrom4([4]byte(raw[:]))
	}
	if bits > addr.BitLen() {
		c.Fail()
	}
	return netip.PrefixFrom(addr, bits)
}

// AppendNLRI writes a prefix as BGP does.
func AppendNLRI(out []byte, p netip.Prefix) []byte {
	return append(append(out, byte(p.Bits())), p.Addr().AsSlice()[:(p.Bits()+7)/8]...)
}
