package bmpgen

import (
	"context"
	"net"
	"sync"
	"time"
)

// A Router is a BMP connection that shows life for as long as it is open.
type Router struct {
	mu   sync.Mutex
	conn net.Conn
}

// Connect tries until the station listens, or ctx ends. The router closes with ctx.
func Connect(ctx context.Context, address string, keepalive time.Duration) (*Router, error) {
	conn, err := new(net.Dialer).DialContext(ctx, "tcp", address)
	for ; err != nil; conn, err = new(net.Dialer).DialContext(ctx, "tcp", address) {
		if time.Sleep(20 * time.Millisecond); ctx.Err() != nil {
			return nil, err
		}
	}
	r := &Router{conn: conn}
	context.AfterFunc(ctx, r.Close)
	go func() {
		for r.Send(Initiation) == nil {
			time.Sleep(keepalive)
		}
	}()
	return r, nil
}

// Send writes whole messages.
func (r *Router) Send(messages ...[]byte) error {
	r.mu.Lock()
	defer r.mu.Unlock()
	buffers := append(net.Buffers{}, messages...)
	_, err := buffers.WriteTo(r.conn)
	return err
}

// Close ends the connection.
func (r *Router) Close() { _ = r.conn.Close() }
