package recorder

import (
	"context"
	"errors"
	"fmt"
	"net"
	"time"

	"github.com/routeproof/routeproof/internal/promise/recorder/link"
	"github.com/routeproof/routeproof/internal/promise/recorder/request"
	"github.com/routeproof/routeproof/internal/sys/clock"
)

const (
	// maxStrangers bounds the connections that have not shown an enrolled key. The
	// oldest gives way, so that idle ones cannot keep a neighbour out.
	maxStrangers = 256
	greetingTime = 10 * time.Second
)

func (r *recorder) listen(ctx context.Context, listener net.Listener) {
	defer context.AfterFunc(ctx, func() { _ = listener.Close() })()
	var evict [maxStrangers]context.CancelFunc
	for n := 0; ctx.Err() == nil; n = (n + 1) % maxStrangers {
		raw, err := listener.Accept()
		if err != nil {
			clock.Sleep(ctx, 100*time.Millisecond) // out of descriptors, or closing
			continue
		}
		if evict[n] != nil {
			evict[n]()
		}
		stranger, cancel := context.WithTimeout(ctx, greetingTime)
		evict[n] = cancel
		known := context.AfterFunc(stranger, func() { _ = raw.Close() })
		r.tasks.Go(func() {
			defer cancel()
			defer raw.Close()
			if err := r.answer(ctx, raw, known); err != nil {
				r.logger.Debug("a connection ended", "from", raw.RemoteAddr().String(), "error", err.Error())
			}
		})
	}
}

// answer serves one connection, and calls known once it is a neighbour's.
func (r *recorder) answer(ctx context.Context, raw net.Conn, known func() bool) (err error) {
	conn, err := r.network.identity.Accept(ctx, raw, &r.network.requests)
	if err != nil {
		return err
	}
	defer conn.Close()
	defer func() {
		if err != nil {
			conn.Refuse(err.Error())
		}
	}()
	asn, unknown := link.Signer(r.network.Keys(), conn.Certificate)
	p, limit := r.network.peer(asn), link.MaxGreeting
	if unknown == nil && p != nil {
		limit = link.MaxFrame
	}
	f, err := conn.Receive(limit, greetingTime)
	switch {
	case err != nil:
		return err
	case f.Kind == link.Enrol:
		return r.admit(conn, f.Body)
	case unknown != nil || p == nil:
		return errors.New("your key is not enrolled here; ask for a token from \"routeproof spider invite\"")
	}
	known()
	defer context.AfterFunc(p.ctx, conn.Close)()
	if f.Kind == link.Stream {
		conn.CountIn(&r.network.streams)
		return r.receive(p, conn, f.Body)
	}
	select {
	case p.requests <- struct{}{}:
		defer func() { <-p.requests }()
	default:
		return fmt.Errorf("you have %d requests open; wait for one to end", maxRequests)
	}
	return r.serve(p.ctx, f.Kind, request.Incoming{From: p.Peer, Arrived: time.Now(), Body: f.Body, Send: conn.Send})
}

func (r *recorder) admit(conn *link.Conn, body []byte) error {
	r.admitting.Lock()
	defer r.admitting.Unlock()
	reply, err := r.config().Roster().Admit(time.Now(), r.key, conn.Certificate, body, r.logger)
	if err != nil {
		return err
	}
	clock.Wake(r.enrolled)
	return conn.Send(link.Frame{Kind: link.End, Body: reply})
}
