package link

import (
	"crypto/tls"
	"crypto/x509"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"net"
	"slices"
	"strings"
	"sync/atomic"
	"time"
)

// A Kind says what a frame's body is.
type Kind uint8

// The kinds. A connection's first frame, of Stream to Standing, says what it is for.
const (
	Refusal Kind = iota
	Stream
	Enrol
	Prove
	Challenge
	Relay
	Gossip
	Reannounce
	Standing
)

// The kinds of all later frames.
const (
	Hello Kind = 16 + iota
	Batch
	Ack
	Beat
	Terms
	Commitment
	Head
	Data
	End
)

const (
	headerSize = 5
	// MaxFrame is the limit on a body, and MaxGreeting on one from a stranger.
	MaxFrame    = 24 << 20
	MaxGreeting = 4 << 10
	// Patience is how long the other end may take to replay its log, or to read.
	Patience = 5 * time.Minute
)

// A Frame is one message.
type Frame struct {
	Kind Kind
	Body []byte
}

// Traffic counts the bytes of TLS.
type Traffic struct{ Sent, Received atomic.Uint64 }

type counted struct {
	net.Conn
	traffic atomic.Pointer[Traffic]
}

func count(raw net.Conn, traffic *Traffic) *counted {
	c := &counted{Conn: raw}
	c.traffic.Store(traffic)
	return c
}

func (c *counted) Read(p []byte) (int, error) {
	n, err := c.Conn.Read(p)
	c.traffic.Load().Received.Add(uint64(n))
	return n, err
}

func (c *counted) Write(p []byte) (int, error) {
	n, err := c.Conn.Write(p)
	c.traffic.Load().Sent.Add(uint64(n))
	return n, err
}

// A Conn allows one receiver at a time. It closes when its context ends.
type Conn struct {
	Certificate *x509.Certificate
	conn        *tls.Conn
	release     func() bool
}

// CountIn has the traffic from now on counted elsewhere.
func (c *Conn) CountIn(traffic *Traffic) {
	if raw, ok := c.conn.NetConn().(*counted); ok {
		raw.traffic.Store(traffic)
	}
}

// Close never waits.
func (c *Conn) Close() {
	c.release()
	_ = c.conn.NetConn().Close()
}

// Send writes frames together.
func (c *Conn) Send(frames ...Frame) error {
	var out []byte
	for _, f := range frames {
		out = append(binary.BigEndian.AppendUint32(append(out, byte(f.Kind)), uint32(len(f.Body))), f.Body...)
	}
	_ = c.conn.SetWriteDeadline(time.Now().Add(Patience))
	_, err := c.conn.Write(out)
	return bare(err)
}

// Refuse tells the other end why its request ends here.
func (c *Conn) Refuse(why string) { _ = c.Send(Frame{Refusal, []byte(why)}) }

// Refused is the other end's Refusal, made safe to show.
type Refused string

func (r Refused) Error() string { return fmt.Sprintf("it says: %s", string(r)) }

// Printable makes another network's text safe to show.
func Printable(text []byte) string {
	return strings.Map(func(r rune) rune {
		if r < ' ' || r > '~' {
			return '?'
		}
		return r
	}, string(text[:min(len(text), 300)]))
}

// Receive returns the next frame, or a Refusal as its error.
func (c *Conn) Receive(limit int, wait time.Duration) (Frame, error) {
	_ = c.conn.SetReadDeadline(time.Now().Add(wait))
	return readFrame(c.conn, limit)
}

func readFrame(in io.Reader, limit int) (f Frame, err error) {
	var header [headerSize]byte
	if _, err = io.ReadFull(in, header[:]); err == nil {
		size := binary.BigEndian.Uint32(header[1:])
		if size > uint32(limit) {
			return f, fmt.Errorf("a frame claims %d bytes, and the limit is %d", size, limit)
		}
		f = Frame{Kind(header[0]), make([]byte, size)}
		_, err = io.ReadFull(in, f.Body)
	}
	switch {
	case errors.Is(err, io.EOF), errors.Is(err, io.ErrUnexpectedEOF):
		return Frame{}, errors.New("it closed the connection")
	case err == nil && f.Kind == Refusal:
		return Frame{}, Refused(Printable(f.Body))
	}
	return f, bare(err)
}

// Expect is Receive for an answer of one of some kinds.
func (c *Conn) Expect(kinds ...Kind) (Frame, error) {
	f, err := c.Receive(MaxFrame, Patience)
	if err == nil && !slices.Contains(kinds, f.Kind) {
		err = fmt.Errorf("it sent a frame of kind %d out of turn", f.Kind)
	}
	return f, err
}
