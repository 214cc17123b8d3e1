package recorder

import (
	"context"
	"errors"
	"fmt"
	"net"
	"time"

	"github.com/routeproof/routeproof/internal/promise/recorder/link"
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
				r.log.Debug("a connection ended", "from", raw.RemoteAddr().String(), "error", err.Error())
			}
		})
	}
}

// answer serves one connection, and calls known once it is a neighbour's.
func (r *recorder) answer(ctx context.Context, raw net.Conn, known func() bool) (err error) {
	conn, err := r.identity.Accept(ctx, raw, &r.requests)
	if err != nil {
		return err
	}
	defer conn.Close()
	defer func() {
		if err != nil {
			conn.Refuse(err.Error())
		}
	}()
	asn, unknown := link.Signer(r.keys(), conn.Certificate)
	p, limit := r.peer(asn), link.MaxGreeting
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
		conn.CountIn(&r.streams)
		return r.receive(p.ctx, p, conn, f.Body)
	}
	select {
	case p.requests <- struct{}{}:
		defer func() { <-p.requests }()
	default:
		return fmt.Errorf("you have %d requests open; wait for one to end", maxRequests)
	}
	serve := map[link.Kind]func(context.Context, *peer, *link.Conn, []byte) error{
		link.Prove: r.serveProof, link.Challenge: r.serveChallenge, link.Relay: r.serveRelay,
		link.Gossip: r.serveGossip, link.Reannounce: r.serveReannounce, link.Standing: r.serveStanding,
	}[f.Kind]
	if serve == nil {
		return fmt.Errorf("requests of kind %d are unknown here", f.Kind)
	}
	return serve(p.ctx, p, conn, f.Body)
}

func (r *recorder) peer(asn uint32) *peer {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.peers[asn]
}

// exchange sends a request whose whole answer is an End frame.
func exchange(conn *link.Conn, request link.Frame) ([]byte, error) {
	if err := conn.Send(request); err != nil {
		return nil, err
	}
	f, err := conn.Expect(link.End)
	return f.Body, err
}

// request opens a connection for one request. The caller closes it.
func (r *recorder) request(ctx context.Context, p *peer, kind link.Kind, body []byte) (*link.Conn, error) {
	conn, err := r.dial(ctx, p, &r.requests)
	if err != nil {
		return nil, err
	}
	if err := conn.Send(link.Frame{Kind: kind, Body: body}); err != nil {
		conn.Close()
		return nil, err
	}
	return conn, nil
}

// call is exchange on a connection of its own.
func (r *recorder) call(ctx context.Context, p *peer, kind link.Kind, body []byte) ([]byte, error) {
	conn, err := r.dial(ctx, p, &r.requests)
	if err != nil {
		return nil, err
	}
	defer conn.Close()
	return exchange(conn, link.Frame{Kind: kind, Body: body})
}
