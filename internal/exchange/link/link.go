// Package link carries several lockstep conversations between the two route
// servers over one connection.
package link

import (
	"bufio"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"net"
	"sync"
	"sync/atomic"
	"time"

	"github.com/routeproof/routeproof/internal/sys/clock"
)

// The channels.
const (
	Control = iota // rosters and offers, which hold no secret
	Online         // masked gate inputs
	Narrow         // base transfers, then the set-up of narrow triples
	Wide           // the set-up of wide triples
	channels
)

const (
	// MaxMessage is the limit on one message.
	MaxMessage = 16 << 20
	// Silence is how long the other server may say nothing.
	Silence = 15 * time.Second

	headerSize = 5
	recordSize = 16 << 10
	// A party sends at most two messages before it receives, so four buffers keep the reader from waiting.
	buffers = 4
)

// A Link is one connection. Its first error ends every channel.
type Link struct {
	conn     net.Conn
	channels [channels]Channel

	writing sync.Mutex
	frame   []byte

	once   sync.Once
	err    error
	done   chan struct{}
	reader sync.WaitGroup
}

// A Channel is one conversation. It is not safe for concurrent use.
type Channel struct {
	link       *Link
	id         byte
	full, free chan []byte
	knock      chan struct{}
	held       []byte
	holding    bool
	bytes      atomic.Uint64
}

// New takes conn over.
func New(conn net.Conn) *Link {
	l := &Link{conn: conn, done: make(chan struct{})}
	for id := range l.channels {
		c := &l.channels[id]
		c.link, c.id, c.full, c.free = l, byte(id), make(chan []byte, buffers), make(chan []byte, buffers)
		c.knock = make(chan struct{}, 1)
		for range buffers {
			c.free <- nil
		}
	}
	l.reader.Go(func() { l.fail(l.read()) })
	return l
}

// Channel returns one of the channels.
func (l *Link) Channel(id int) *Channel { return &l.channels[id] }

// Done is closed when the link has ended.
func (l *Link) Done() <-chan struct{} { return l.done }

// Err says why the link ended. Call it after Done is closed.
func (l *Link) Err() error { return l.err }

// Close ends the link.
func (l *Link) Close() {
	l.fail(net.ErrClosed)
	l.reader.Wait()
}

func (l *Link) fail(err error) {
	l.once.Do(func() {
		l.err = err
		close(l.done)
		_ = l.conn.Close()
	})
}

func (l *Link) read() error {
	in := bufio.NewReader(l.conn)
	for header := make([]byte, headerSize); ; {
		_ = l.conn.SetReadDeadline(time.Now().Add(Silence))
		if _, err := io.ReadFull(in, header); err != nil {
			return err
		}
		size := int(binary.BigEndian.Uint32(header[1:]))
		if header[0] >= channels || size > MaxMessage {
			return errors.New("the other server sent a malformed frame")
		}
		c := &l.channels[header[0]]
		var message []byte
		select {
		case message = <-c.free:
		case <-l.done:
			return nil
		}
		if cap(message) < size {
			message = make([]byte, size)
		}
		if _, err := io.ReadFull(in, message[:size]); err != nil {
			return err
		}
		c.full <- message[:size]
		clock.Wake(c.knock)
	}
}

// Exchange is Send, then Receive.
func (c *Channel) Exchange(message []byte) ([]byte, error) {
	if err := c.Send(message); err != nil {
		return nil, err
	}
	return c.Receive()
}

// Send writes a message.
func (c *Channel) Send(message []byte) error {
	if err := c.link.write(c.id, message); err != nil {
		c.link.fail(err)
		return c.link.err
	}
	c.bytes.Add(uint64(headerSize + len(message)))
	return nil
}

// Receive returns the peer's next message, which holds until the next call.
func (c *Channel) Receive() ([]byte, error) {
	if c.holding {
		c.free <- c.held
		c.holding = false
	}
	l := c.link
	select {
	case c.held = <-c.full:
	case <-l.done:
		if !c.Waiting() {
			return nil, l.err
		}
		c.held = <-c.full
	}
	c.holding = true
	c.bytes.Add(uint64(headerSize + len(c.held)))
	return c.held, nil
}

func (l *Link) write(id byte, message []byte) error {
	if len(message) > MaxMessage {
		return fmt.Errorf("a message of %d bytes is too long for the link", len(message))
	}
	l.writing.Lock()
	defer l.writing.Unlock()
	// The header shares the first record. The rest needs no copy.
	n := min(len(message), recordSize-headerSize)
	l.frame = append(binary.BigEndian.AppendUint32(append(l.frame[:0], id), uint32(len(message))), message[:n]...)
	return Burst(l.conn, func() error {
		_, err := l.conn.Write(l.frame)
		if err == nil && n < len(message) {
			_, err = l.conn.Write(message[n:])
		}
		return err
	})
}

// Knock signals, perhaps spuriously, that the peer has begun an exchange.
func (c *Channel) Knock() <-chan struct{} { return c.knock }

// Waiting reports whether the peer has begun an exchange.
func (c *Channel) Waiting() bool { return len(c.full) > 0 }

// Bytes is how much the channel has sent and received.
func (c *Channel) Bytes() uint64 { return c.bytes.Load() }
