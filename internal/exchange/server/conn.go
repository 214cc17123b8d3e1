package server

import (
	"bufio"
	"crypto/sha256"
	"crypto/tls"
	"errors"
	"fmt"
	"sync"
	"sync/atomic"
	"time"

	"github.com/routeproof/routeproof/internal/bgp/message"
	"github.com/routeproof/routeproof/internal/exchange/link"
	"github.com/routeproof/routeproof/internal/exchange/wire"
	"github.com/routeproof/routeproof/internal/ops/logonce"
	"github.com/routeproof/routeproof/internal/sys/clock"
)

// A request is a member's frame, parsed.
type request struct {
	kind    wire.Kind
	digest  [sha256.Size]byte // of what both servers must have received alike
	updates []wire.Update
	queries []wire.Query
}

// A conn is one member's connection. The rounds never wait for it: they poll its inbox and fill its outbox.
type conn struct {
	server  *Server
	tls     *tls.Conn
	session wire.Session
	inbox   chan *request

	mu     sync.Mutex
	outbox []wire.Frame
	filled chan struct{}

	backlog atomic.Int64
	// dumping asks for a round whenever the outbox has drained.
	dumping atomic.Bool
	ending  atomic.Pointer[ending]
	closed  chan struct{}
}

// An ending is why a connection was closed.
type ending struct {
	cause  cause
	reason string
}

// close may be called any number of times. The first reason stands.
func (c *conn) close(why cause, reason string) {
	if c.ending.CompareAndSwap(nil, &ending{why, reason}) {
		c.mu.Lock()
		defer c.mu.Unlock()
		c.outbox = nil
		_ = c.tls.SetWriteDeadline(time.Now().Add(time.Second))
		close(c.closed)
		clock.Wake(c.server.wake)
	}
}

func (c *conn) read(members int) {
	for in := bufio.NewReader(c.tls); ; {
		_ = c.tls.SetReadDeadline(time.Now().Add(wire.Silence))
		f, err := wire.Read(in, wire.MaxFromMember)
		if err == nil && f.Kind == wire.Keepalive {
			continue
		}
		var r *request
		if err == nil {
			r, err = parse(f, members)
		}
		if errors.Is(err, message.ErrMalformed) {
			c.close(malformed, err.Error())
			return
		} else if err != nil {
			c.close(hungUp, logonce.Cause(err))
			return
		}
		select {
		case c.inbox <- r:
			clock.Wake(c.server.wake)
		case <-c.closed:
			return
		}
	}
}

func parse(f wire.Frame, members int) (r *request, err error) {
	r = &request{kind: f.Kind}
	h := sha256.New()
	h.Write(append([]byte("routeproof sixpack request v1"), byte(f.Kind)))
	h.Write(f.Public)
	h.Sum(r.digest[:0])
	switch f.Kind {
	case wire.Updates:
		r.updates, err = wire.ParseUpdates(f, members)
	case wire.Queries:
		r.queries, err = wire.ParseQueries(f, members)
	case wire.Complete:
	default:
		err = fmt.Errorf("%w: a frame of kind %d", message.ErrMalformed, f.Kind)
	}
	return r, err
}

// send queues a frame, whose bytes must not change afterwards.
func (c *conn) send(f wire.Frame) {
	if limit := c.server.settings.Load().Backlog; c.backlog.Add(int64(f.Size())) > int64(limit+f.Size()) {
		c.close(slow, fmt.Sprintf("the member fell more than %d KiB behind", limit>>10))
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.ending.Load() == nil {
		c.outbox = append(c.outbox, f)
		clock.Wake(c.filled)
	}
}

// next returns the frame to write, a keepalive if there is none, and sets its deadline.
func (c *conn) next() (f wire.Frame, last bool) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if end := c.ending.Load(); end != nil {
		return wire.Farewell{Fault: end.cause == malformed || end.cause == overLimit, Reason: end.reason}.Frame(), true
	}
	_ = c.tls.SetWriteDeadline(time.Now().Add(wire.Silence))
	if len(c.outbox) > 0 {
		f, c.outbox[0], c.outbox = c.outbox[0], wire.Frame{}, c.outbox[1:]
	}
	return f, false
}

func (c *conn) write() {
	defer c.tls.NetConn().Close()
	out := bufio.NewWriter(c.tls)
	keepalive := time.NewTicker(wire.KeepaliveEvery)
	defer keepalive.Stop()
	for last := false; !last; {
		idle := false
		select {
		case <-c.filled:
		case <-c.closed:
		case <-keepalive.C:
			idle = true
		}
		if err := link.Burst(c.tls, func() (err error) { last, err = c.drain(out, idle); return err }); err != nil {
			c.close(hungUp, logonce.Cause(err))
			return
		}
		if c.dumping.Load() {
			clock.Wake(c.server.wake)
		}
	}
}

// drain writes the outbox, and reports whether it has said farewell.
func (c *conn) drain(out *bufio.Writer, keepalive bool) (last bool, err error) {
	for {
		f, last := c.next()
		empty := f.Kind == wire.Keepalive
		if !empty || keepalive {
			err = f.Write(out)
		}
		if empty || last || err != nil {
			return last, out.Flush() // which repeats any error
		}
		c.backlog.Add(-int64(f.Size()))
	}
}
