// Package proxy joins a member's routers, over ordinary BGP, to their clients of the exchange.
package proxy

import (
	"context"
	"fmt"
	"log/slog"
	"net"
	"net/netip"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/time/rate"

	"github.com/routeproof/routeproof/internal/bgp/session"
	"github.com/routeproof/routeproof/internal/exchange/client"
	"github.com/routeproof/routeproof/internal/exchange/speaker"
	"github.com/routeproof/routeproof/internal/ops/logonce"
	"github.com/routeproof/routeproof/internal/sys/clock"
)

// A Router is one neighbour. Set the exported fields before Serve.
type Router struct {
	Address  netip.Addr
	Password string
	BGP      session.Settings
	Client   *client.Client
	Log      *slog.Logger

	// Established is whether it has a session, and Flawed counts its announcements that were not valid.
	Established atomic.Bool
	Flawed      atomic.Uint64

	mu      sync.Mutex
	problem logonce.Problem
	// hangUp ends the latest session, and waits for it.
	hangUp func()
}

func (r *Router) report(err error) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.problem.Log, r.problem.Resolved = r.Log, "the router is back"
	r.problem.Report(err)
}

// serve runs one connection. If it opens well it replaces any other, as after the router's restart.
func (r *Router) serve(parent context.Context, conn net.Conn) {
	defer conn.Close()
	ctx, cancel := context.WithCancel(parent)
	defer cancel()
	opened, err := speaker.Open(ctx, conn, r.BGP)
	if ctx.Err() != nil {
		return
	} else if err != nil {
		r.report(fmt.Errorf("no BGP session: %w", err))
		return
	}
	done := make(chan struct{})
	defer close(done)
	r.mu.Lock()
	former := r.hangUp
	r.hangUp = func() { cancel(); <-done }
	r.mu.Unlock()
	if former != nil {
		former()
	}
	r.report(nil)
	r.Log.Info("BGP session established")
	if err := r.relay(ctx, opened); ctx.Err() == nil {
		r.report(fmt.Errorf("the BGP session ended, so the router's routes are withdrawn: %w", err))
	}
}

func (r *Router) relay(ctx context.Context, s speaker.Session) error {
	r.Established.Store(true)
	defer r.Established.Store(false)
	defer r.Client.WithdrawAll()
	out := &outbound{Router: r, session: s, changes: r.Client.Follow(), refresh: make(chan struct{}, 1), sent: map[netip.Prefix][]sentPath{}}
	defer r.Client.Unfollow()
	var sender sync.WaitGroup
	defer sender.Wait()
	sending, stop := context.WithCancel(ctx)
	defer stop()
	sender.Go(func() { out.run(sending) })

	complaints := rate.Sometimes{Interval: time.Hour}
	return s.Run(ctx, func(u speaker.Update) {
		if u.Flaw != nil {
			r.Flawed.Add(1)
			complaints.Do(func() {
				r.Log.Warn("took a flawed route as a withdrawal", "prefix", u.Prefix, "reason", u.Flaw.Error())
			})
		}
		r.Client.Announce(u.Prefix, u.Route)
	}, func() { clock.Wake(out.refresh) })
}

// Serve accepts the routers' connections until ctx ends, and closes the listener.
func Serve(ctx context.Context, l net.Listener, routers []*Router, log *slog.Logger) {
	var sessions sync.WaitGroup
	defer sessions.Wait()
	context.AfterFunc(ctx, func() { _ = l.Close() })
	complaints := rate.Sometimes{First: 3, Interval: 10 * time.Minute}
	for ctx.Err() == nil {
		conn, err := l.Accept()
		if err != nil {
			if ctx.Err() == nil {
				complaints.Do(func() { log.Warn("cannot accept a connection", "error", err.Error()) })
				time.Sleep(250 * time.Millisecond)
			}
			continue
		}
		from := conn.RemoteAddr().(*net.TCPAddr).AddrPort().Addr().Unmap().WithZone("")
		if i := slices.IndexFunc(routers, func(r *Router) bool { return r.Address == from }); i >= 0 {
			sessions.Go(func() { routers[i].serve(ctx, conn) })
			continue
		}
		_ = conn.Close()
		complaints.Do(func() {
			log.Warn("refused a BGP connection; if it is your router, give this address in [[router]]", "from", from)
		})
	}
}
