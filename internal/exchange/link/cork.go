package link

import (
	"bufio"
	"crypto/tls"
	"net"
	"sync"
)

// A corked connection lies under TLS, which would otherwise make a system call for each record of 16 KiB.
type corked struct {
	net.Conn
	in   *bufio.Reader
	read int

	mu   sync.Mutex
	held *[]byte // nil outside Burst
}

const burstSize = 128 << 10

var bursts = sync.Pool{New: func() any { return new(make([]byte, 0, 2*burstSize)) }}

// Cork prepares a connection for Burst, and for large reads. Call it before TLS begins.
func Cork(conn net.Conn) net.Conn { return &corked{Conn: conn} }

// Read buffers only once the connection has proved busy, so that a stranger's costs little.
func (c *corked) Read(p []byte) (int, error) {
	if c.in != nil {
		return c.in.Read(p)
	}
	n, err := c.Conn.Read(p)
	if c.read += n; c.read > burstSize {
		c.in = bufio.NewReaderSize(c.Conn, burstSize)
	}
	return n, err
}

func (c *corked) Write(p []byte) (int, error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.held == nil {
		return c.Conn.Write(p)
	}
	if *c.held = append(*c.held, p...); len(*c.held) >= burstSize {
		return len(p), c.flush()
	}
	return len(p), nil
}

func (c *corked) flush() (err error) {
	if len(*c.held) > 0 {
		_, err = c.Conn.Write(*c.held)
		*c.held = (*c.held)[:0]
	}
	return err
}

// Burst sends what write writes to conn in few system calls, if conn is TLS over Cork. Bursts must not overlap.
func Burst(conn net.Conn, write func() error) error {
	var c *corked
	if t, ok := conn.(*tls.Conn); ok && t.Handshake() == nil { // a handshake must not be held back
		c, _ = t.NetConn().(*corked)
	}
	if c == nil {
		return write()
	}
	c.mu.Lock()
	c.held = bursts.Get().(*[]byte)
	c.mu.Unlock()
	err := write()
	c.mu.Lock()
	defer c.mu.Unlock()
	if flushed := c.flush(); err == nil {
		err = flushed
	}
	bursts.Put(c.held)
	c.held = nil
	return err
}
