package feed

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"net/netip"
	"os"
	"slices"
	"sync"
	"time"

	"github.com/routeproof/routeproof/internal/bgp/rib"
	"github.com/routeproof/routeproof/internal/bgp/routing"
	"github.com/routeproof/routeproof/internal/ops/config"
	"github.com/routeproof/routeproof/internal/ops/httpd"
	"github.com/routeproof/routeproof/internal/ops/logonce"
)

// A station is a BMP listener. It is up while at least one router reports to it.
type station struct {
	*Feed
	free chan routing.FeedID // a table ID for each connection

	mu        sync.Mutex
	reporting int
}

func (f *Feed) listen(ctx context.Context) error {
	listener, err := httpd.Listen(ctx, "listen", string(f.Listen))
	if err != nil {
		return err
	}
	var routers sync.WaitGroup
	defer routers.Wait()
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	context.AfterFunc(ctx, func() { _ = listener.Close() })
	s := &station{Feed: f, free: make(chan routing.FeedID, IDCount)}
	for i := range routing.FeedID(IDCount) {
		s.free <- f.ID + i
	}
	f.report(fmt.Errorf("no router has connected to %s; point its BMP there", f.Listen))

	for {
		conn, err := listener.Accept()
		if err != nil {
			return fmt.Errorf("accept BMP connections: %s", logonce.Cause(err))
		}
		from := netip.MustParseAddrPort(conn.RemoteAddr().String()).Addr().Unmap().WithZone("")
		if !slices.ContainsFunc(f.Allow, func(p config.Prefix) bool { return p.Contains(from) }) {
			s.count(0, fmt.Errorf("refused BMP from %s; if that is the router, add it to allow", from))
			_ = conn.Close()
			continue
		}
		select {
		case id := <-s.free:
			routers.Go(func() {
				s.serve(ctx, conn, from, id)
				s.free <- id
			})
		default:
			_ = conn.Close()
		}
	}
}

// count changes the number of reporting routers. With none, why is the feed's problem.
func (s *station) count(change int, why error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.reporting += change; s.reporting > 0 {
		why = nil
	}
	s.report(why)
}

// impatient gives each read its own time limit, so that only silence runs into it, and
// never a table that takes long to arrive.
type impatient struct {
	conn  net.Conn
	limit time.Duration
}

func (i impatient) Read(p []byte) (int, error) {
	if i.limit > 0 {
		_ = i.conn.SetReadDeadline(time.Now().Add(i.limit))
	}
	return i.conn.Read(p)
}

// serve hangs up on a router that has gone quiet. BMP has no keepalive, and one
// that is only idle connects again and proves it with a fresh table.
func (s *station) serve(ctx context.Context, conn net.Conn, from netip.Addr, id routing.FeedID) {
	defer conn.Close()
	defer context.AfterFunc(ctx, func() { _ = conn.Close() })()
	r := rib.NewBMPReader(impatient{conn, s.StaleAfter.Duration})
	r.KeepTags = s.tap != nil
	counted := 0
	var err error
	for err == nil {
		// A message that cannot be read may have been a withdrawal, so it ends the stream too.
		if err = r.Next(); err == nil && counted == 0 {
			counted = 1
			s.count(1, nil)
		}
		if len(r.Events) >= batchSize || !r.Buffered() || s.tap != nil {
			s.pass(ctx, id, &r.Decoder)
		}
	}
	s.forget(ctx, id)
	switch {
	case ctx.Err() != nil:
		return
	case errors.Is(err, os.ErrDeadlineExceeded):
		err = fmt.Errorf("BMP from %s is stale: nothing came for %v; check the router, or have it send statistics more often", from, s.StaleAfter)
	case errors.Is(err, io.EOF):
		err = fmt.Errorf("%s closed its BMP connection; check the router", from)
	default:
		err = fmt.Errorf("BMP from %s ended: %s; check the router", from, logonce.Cause(err))
	}
	s.count(-counted, err)
}
